//! Puts the scattered parts of a file in order, once it is no longer being written. [`UntidyFiles`] says which, and when.

use std::sync::Arc;

use super::job::BackgroundJob;
use super::obstacles::Obstacles;
use super::rewrite::{FileRewriter, Remainder};
use crate::fs::{Fs, Inode, Result, UntidyFiles};
use crate::maintenance::stopping::Stopping;
use crate::pool::Pool;
use crate::step::Step;

/// The old stripes hold pieces from all over the file, so they may all stay until the last batch.
const ROOM_PER_HELD_BYTE: u64 = 2;

struct Current {
    file: Remainder,
    moved_bytes: u64,
}

pub struct Tidying {
    fs: Arc<Fs>,
    pool: Arc<Pool>,
    untidy: Arc<UntidyFiles>,
    rewriter: FileRewriter,
    current: Option<Current>,
}

impl Tidying {
    pub fn new(fs: &Arc<Fs>, stopping: &Arc<Stopping>) -> Tidying {
        Tidying {
            fs: fs.clone(),
            pool: fs.pool().clone(),
            untidy: fs.untidy_files().clone(),
            rewriter: FileRewriter::new(fs, stopping),
            current: None,
        }
    }

    /// A file that has gone, or for which there is no room, has nothing to do.
    fn begin(&mut self, inode: Inode) -> Current {
        self.rewriter.forget_stripes();
        let room_bytes = self.rewriter.room_bytes().unwrap_or(0);
        let found = self.fs.attributes(inode).ok();
        let worthwhile = found.filter(|file| file.links > 0 && file.held_bytes <= room_bytes / ROOM_PER_HELD_BYTE);
        Current { file: Remainder { inode, offset: 0, size: worthwhile.map_or(0, |file| file.size) }, moved_bytes: 0 }
    }

    fn advance(&mut self, current: &mut Current) -> Result<Step> {
        let Some(range) = self.rewriter.next_range(current.file)? else { return Ok(Step::Done) };
        if self.fs.is_scattered(current.file.inode, &range)? {
            current.moved_bytes += self.rewriter.rewrite(&mut current.file, &range)?;
        } else {
            current.file.offset = range.end;
        }
        Ok(Step::More)
    }
}

impl BackgroundJob for Tidying {
    fn step(&mut self, _: &mut Obstacles) -> Result<Step> {
        // While a member is away, moved data would take more room than it does.
        if !self.pool.is_complete() || self.untidy.should_pause() {
            return Ok(Step::Done);
        }
        let Some(mut current) = self.current.take().or_else(|| Some(self.begin(self.untidy.next_due()?))) else {
            return Ok(Step::Done);
        };
        let inode = current.file.inode;
        if self.untidy.is_being_written(inode) {
            self.untidy.settle(inode, current.moved_bytes, false);
            return Ok(Step::More);
        }
        match self.advance(&mut current) {
            Ok(Step::More) => self.current = Some(current),
            // Nothing depends on the order, so a failure is not worth trying again for ever.
            ended => {
                self.untidy.settle(inode, current.moved_bytes, true);
                if let Err(error) = ended {
                    log::debug!("inode {} stays scattered: {error}", inode.0);
                }
            }
        }
        Ok(Step::More)
    }

    fn forget_plans(&mut self) {
        self.rewriter.forget_stripes();
    }
}
