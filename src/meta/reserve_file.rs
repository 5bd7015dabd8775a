//! `meta/reserve` on one member: a file that holds nothing but allocated blocks, for a write of metadata to take when
//! the disk is full. `commit::reserve` decides its size. Everything here runs on the member's I/O thread.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use crate::disk::{self, Access, Buffer, DiskFile, Route};
use crate::pool::{FileName, MemberHandle};

const RESERVE: FileName = FileName::Meta("reserve");
const STEP_BYTES: u64 = 128 << 10;

/// It is seldom used, and so is not kept open.
fn open(handle: &MemberHandle) -> io::Result<Arc<dyn DiskFile>> {
    let reserve = handle.file(RESERVE, Access::Write)?;
    handle.close_file(RESERVE);
    Ok(reserve)
}

/// Runs `write`, shrinking the reserve for as long as the disk is too full for it.
pub fn spending<T>(handle: &MemberHandle, mut write: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        let result = write();
        if !result.as_ref().is_err_and(disk::is_full) {
            return result;
        }
        let reserve = open(handle)?;
        let len = reserve.size()?.len;
        if len == 0 {
            return result;
        }
        let left_bytes = len.saturating_sub(STEP_BYTES);
        reserve.set_len(left_bytes)?;
        handle.note_reserve_bytes(left_bytes);
        handle.disk()?.settle_space()?;
    }
}

/// A power cut can keep the reserve's length and drop its blocks. It is then emptied, to be made afresh.
pub fn discard_if_hollow(handle: &MemberHandle) -> io::Result<()> {
    let reserve = open(handle)?;
    let len = reserve.size()?.len;
    // Blocks past the end would hide those that are lacking.
    reserve.set_len(len)?;
    if reserve.size()?.allocated_bytes < len { reserve.set_len(0) } else { Ok(()) }
}

/// Returns the size that it then has, which is the old one if the disk is too full.
pub fn resize(handle: &MemberHandle, bytes: u64) -> io::Result<u64> {
    let reserve = open(handle)?;
    let len = reserve.size()?.len;
    if len == bytes {
        return Ok(bytes);
    }
    if len > bytes {
        reserve.set_len(bytes)?;
        handle.disk()?.settle_space()?;
        return Ok(bytes);
    }
    let Err(error) = grow(&*reserve, len, bytes) else { return Ok(bytes) };
    reserve.set_len(len)?;
    if !disk::is_full(&error) {
        return Err(error);
    }
    handle.note_refusal(bytes - len)?;
    Ok(len)
}

/// Writes zeros where the filesystem cannot allocate without writing.
fn grow(reserve: &dyn DiskFile, from: u64, to: u64) -> io::Result<()> {
    if disk::except(ErrorKind::Unsupported, reserve.allocate(from, to - from))?.is_some() {
        return Ok(());
    }
    for offset in (from..to).step_by(STEP_BYTES as usize) {
        let zeros = Buffer::zeroed(STEP_BYTES.min(to - offset) as usize);
        reserve.write(&zeros, offset, Route::Cached)?;
    }
    Ok(())
}
