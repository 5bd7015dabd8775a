//! Rewrites scattered files in order, a batch at a time.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::fs::{Fs, FsError, Inode, Mover, Result, ScatterSearch, Seek};
use crate::maintenance::progress::{Job, JobProgress};
use crate::maintenance::stopping::Stopping;
use crate::pool::Priority;
use crate::store::{Store, StripeId};

const MAX_SOUND_STRIPES: usize = 1 << 16;

/// The file that is being put in order.
#[derive(Clone, Copy)]
struct Current {
    inode: Inode,
    offset: u64,
    size: u64,
}

pub(super) struct Defragmenter {
    fs: Arc<Fs>,
    store: Arc<Store>,
    mover: Arc<Mover>,
    progress: Arc<JobProgress>,
    stopping: Arc<Stopping>,
    current: Option<Current>,
    /// A scattered file comes back to each of its stripes many times. These have been read whole, and found sound.
    sound: BTreeSet<StripeId>,
}

impl Defragmenter {
    pub fn new(fs: &Arc<Fs>, progress: &Arc<JobProgress>, stopping: &Arc<Stopping>) -> Defragmenter {
        Defragmenter {
            fs: fs.clone(),
            store: fs.store().clone(),
            mover: fs.mover().clone(),
            progress: progress.clone(),
            stopping: stopping.clone(),
            current: None,
            sound: BTreeSet::new(),
        }
    }

    /// Returns the inode to go on with, unless it has been through all.
    pub fn step(&mut self, from: Inode) -> Result<Option<Inode>> {
        if let Some(file) = self.current.take().filter(|file| file.inode == from) {
            return self.move_batch(file);
        }
        match self.fs.find_scattered(from)? {
            ScatterSearch::Found { inode, size } => {
                self.current = Some(Current { inode, offset: 0, size });
                self.progress.expect(Job::Rebalance, size);
                Ok(Some(inode))
            }
            ScatterSearch::GoOnFrom(next) => Ok(Some(next)),
            ScatterSearch::Done => Ok(None),
        }
    }

    /// A file for which there is no room is skipped.
    fn move_batch(&mut self, file: Current) -> Result<Option<Inode>> {
        let usage = self.store.usage()?;
        let room_bytes = usage.available_bytes.saturating_sub(usage.winnable_bytes);
        let stripe_bytes = self.store.space().current_geometry()?.stripe_bytes();
        let batch_bytes = self.fs.tuning().batch_bytes.min(room_bytes) / stripe_bytes * stripe_bytes;
        let start = match self.fs.seek(file.inode, file.offset, Seek::Data) {
            Ok(start) if start < file.size && batch_bytes > 0 => start,
            Ok(_) | Err(FsError::PastEnd | FsError::Stale) => return Ok(file.inode.next()),
            Err(error) => return Err(error),
        };
        if self.sound.len() > MAX_SOUND_STRIPES {
            self.sound.clear();
        }
        let mut moving = self.mover.begin(Priority::Background);
        let range = start..start.saturating_add(batch_bytes);
        let end = moving.take_file(file.inode, &range, &mut self.sound, &self.stopping.until_something_urgent())?;
        moving.flush(true)?;
        self.progress.advance(Job::Rebalance, moving.moved_bytes());
        self.current = Some(Current { offset: end, ..file });
        Ok(Some(file.inode))
    }
}
