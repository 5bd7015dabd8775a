//! Goes through all files for `rebalance`, and rewrites the scattered ones.

use std::sync::Arc;

use super::rewrite::{FileRewriter, Remainder};
use crate::fs::{Fs, FsError, Inode, Result, ScatterSearch};
use crate::maintenance::progress::{Job, JobProgress};
use crate::maintenance::stopping::Stopping;

pub(super) struct Defragmenter {
    fs: Arc<Fs>,
    progress: Arc<JobProgress>,
    rewriter: FileRewriter,
    current: Option<Remainder>,
}

impl Defragmenter {
    pub fn new(fs: &Arc<Fs>, progress: &Arc<JobProgress>, stopping: &Arc<Stopping>) -> Defragmenter {
        Defragmenter {
            fs: fs.clone(),
            progress: progress.clone(),
            rewriter: FileRewriter::new(fs, stopping),
            current: None,
        }
    }

    /// Returns the inode to go on with, unless it has been through all.
    pub fn step(&mut self, from: Inode) -> Result<Option<Inode>> {
        if let Some(file) = self.current.take().filter(|file| file.inode == from) {
            return match self.move_batch(file) {
                Err(FsError::FULL) => Ok(from.next()),
                // The next try goes on from here, and not from the start of the file.
                next => next.inspect_err(|_| self.current = Some(file)),
            };
        }
        match self.fs.find_scattered(from)? {
            ScatterSearch::Found { inode, size } => {
                self.current = Some(Remainder { inode, offset: 0, size });
                self.progress.expect(Job::Rebalance, size);
                Ok(Some(inode))
            }
            ScatterSearch::GoOnFrom(next) => Ok(Some(next)),
            ScatterSearch::Done => Ok(None),
        }
    }

    /// A file for which there is no room is skipped.
    fn move_batch(&mut self, mut file: Remainder) -> Result<Option<Inode>> {
        let Some(range) = self.rewriter.next_range(file)? else { return Ok(file.inode.next()) };
        self.progress.advance(Job::Rebalance, self.rewriter.rewrite(&mut file, &range)?);
        self.current = Some(file);
        Ok(Some(file.inode))
    }
}
