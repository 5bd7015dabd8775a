//! Collects the stores to all mappings at once: for `umount`, for `sync`, and when the daemon ends.

use std::io;

use super::connection::Connection;
use super::convert::guard;
use crate::fs::Inode;

/// From this version of Linux on, `sync` does not wait for a FUSE mount's dirty pages.
const SYNCS_WITHOUT_PAGES: u32 = 7;

impl Connection {
    fn check_none_refused(&self, inodes: &[Inode]) -> io::Result<()> {
        if inodes.iter().any(|&inode| self.unstored.has_refused(inode)) {
            return Err(io::Error::other("the pool could not take some of their pages"));
        }
        Ok(())
    }

    /// Returns when the kernel has handed over all that programs have stored through mappings. Not for a thread that
    /// serves requests. A pool that cannot make them durable leaves them where they are.
    pub fn collect_mapped_pages(&self) -> io::Result<()> {
        let inodes = self.writers.mappable();
        if inodes.is_empty() {
            return Ok(());
        }
        self.fs.check_writable().map_err(io::Error::other)?;
        let written = self.sync_through_mount(&inodes);
        self.check_none_refused(&inodes).and(written)
    }

    /// Opens and syncs them as a program would, which only root's daemon can.
    pub(super) fn sync_through_mount(&self, inodes: &[Inode]) -> io::Result<()> {
        let generation = |&inode| Some((inode, guard(|| self.fs.attributes(inode)).ok()?.generation));
        self.cache().write_back(self.device_number(), inodes.iter().filter_map(generation).collect())
    }

    /// [`Self::collect_mapped_pages`] for `sync`. An older kernel has written the pages back by itself.
    pub(super) fn collect_for_sync(&self) -> io::Result<()> {
        let name = rustix::system::uname();
        match name.release().to_str().ok().and_then(|release| release.split('.').next()?.parse().ok()) {
            Some(..SYNCS_WITHOUT_PAGES) => self.check_none_refused(&self.writers.mappable()),
            _ => self.collect_mapped_pages(),
        }
    }

    /// Collects the stores for a daemon that is about to end. This needs no root, because the pages are dropped, which
    /// writes them back. Later reads of those files fail, so that old bytes cannot take the place of a write.
    pub fn abandon_mapped_files(&self) -> io::Result<()> {
        let inodes = self.writers.mappable();
        if !inodes.is_empty() {
            self.fs.check_writable().map_err(io::Error::other)?;
            let _ = self.abandoned.set(inodes.iter().copied().collect());
            self.cache().forget_inodes(inodes.clone());
        }
        self.check_none_refused(&inodes)
    }
}
