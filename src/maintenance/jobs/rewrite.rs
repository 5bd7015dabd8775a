//! Rewrites a file in order, a batch at a time.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use crate::fs::{Fs, FsError, Inode, Mover, Result, Seek};
use crate::maintenance::stopping::Stopping;
use crate::pool::Priority;
use crate::store::{Store, StripeId};

const MAX_SOUND_STRIPES: usize = 1 << 16;

/// What is left to do of a file.
#[derive(Clone, Copy)]
pub(super) struct Remainder {
    pub inode: Inode,
    pub offset: u64,
    pub size: u64,
}

pub(super) struct FileRewriter {
    fs: Arc<Fs>,
    store: Arc<Store>,
    mover: Arc<Mover>,
    stopping: Arc<Stopping>,
    /// A scattered file comes back to each of its stripes many times. These have been read whole, and found sound.
    sound: BTreeSet<StripeId>,
}

impl FileRewriter {
    pub fn new(fs: &Arc<Fs>, stopping: &Arc<Stopping>) -> FileRewriter {
        FileRewriter {
            fs: fs.clone(),
            store: fs.store().clone(),
            mover: fs.mover().clone(),
            stopping: stopping.clone(),
            sound: BTreeSet::new(),
        }
    }

    pub fn room_bytes(&self) -> Result<u64> {
        let usage = self.store.usage()?;
        Ok(usage.available_bytes.saturating_sub(usage.winnable_bytes))
    }

    /// The range of the next batch. `None` if the file has ended or gone, or there is no room.
    pub fn next_range(&self, file: Remainder) -> Result<Option<Range<u64>>> {
        let stripe_bytes = self.store.space().current_geometry()?.stripe_bytes();
        let batch_bytes = self.fs.tuning().batch_bytes.min(self.room_bytes()?) / stripe_bytes * stripe_bytes;
        match self.fs.seek(file.inode, file.offset, Seek::Data) {
            Ok(start) if start < file.size && batch_bytes > 0 => Ok(Some(start..start.saturating_add(batch_bytes))),
            Ok(_) | Err(FsError::PastEnd | FsError::Stale) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Moves the front of `range`, and takes that off `file`. Returns the bytes moved.
    pub fn rewrite(&mut self, file: &mut Remainder, range: &Range<u64>) -> Result<u64> {
        if self.sound.len() > MAX_SOUND_STRIPES {
            self.forget_stripes();
        }
        let mut moving = self.mover.begin(Priority::Background);
        let end = moving.take_file(file.inode, range, &mut self.sound, &self.stopping.until_something_urgent())?;
        moving.flush(true)?;
        file.offset = end;
        Ok(moving.moved_bytes())
    }

    pub fn forget_stripes(&mut self) {
        self.sound.clear();
    }
}
