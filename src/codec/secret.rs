//! Memory for keys and passphrases: never moved or copied, kept out of swap and core dumps, and wiped when dropped.

use std::io::{self, Read};
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

use rustix::mm::{self, Advice, MapFlags, ProtFlags};
use rustix::process::{self, DumpableBehavior, Resource, Rlimit};
use zeroize::Zeroize;

/// Comes before a process learns a secret. Keys pass through stacks and registers too, which a [`Secret`] cannot cover.
/// It also keeps the user's other programs from tracing this one.
pub fn forbid_core_dumps() -> io::Result<()> {
    process::setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) })?;
    Ok(process::set_dumpable_behavior(DumpableBehavior::NotDumpable)?)
}

pub struct Secret {
    base: NonNull<u8>,
    mapped_bytes: usize,
    len: usize,
}

// SAFETY: a secret is the only way to its bytes, as a `Vec` is.
unsafe impl Send for Secret {}
// SAFETY: likewise.
unsafe impl Sync for Secret {}

impl Secret {
    pub fn zeroed(len: usize) -> Secret {
        let mapped_bytes = len.max(1);
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: a new anonymous mapping touches nothing that exists, and the other calls only mark it.
        let base = unsafe {
            let base = mm::mmap_anonymous(std::ptr::null_mut(), mapped_bytes, access, MapFlags::PRIVATE);
            let base = base.expect("out of memory");
            let _ = mm::madvise(base, mapped_bytes, Advice::LinuxDontDump);
            // A user may be allowed too little locked memory. That is no reason to keep them from their files.
            let _ = mm::mlock(base, mapped_bytes);
            base
        };
        Secret { base: NonNull::new(base.cast()).expect("out of memory"), mapped_bytes, len }
    }

    #[cfg(feature = "internals")]
    pub fn copy_of(bytes: &[u8]) -> Secret {
        let mut secret = Secret::zeroed(bytes.len());
        secret.copy_from_slice(bytes);
        secret
    }

    /// Reads to the end, or `most_bytes`. `source` must have no buffer of its own.
    pub fn read_from(mut source: impl Read, most_bytes: usize) -> io::Result<Secret> {
        let mut secret = Secret::zeroed(most_bytes);
        let mut len = 0;
        while len < most_bytes {
            match source.read(&mut secret[len..]) {
                Ok(0) => break,
                Ok(count) => len += count,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        secret.truncate(len);
        Ok(secret)
    }

    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }
}

impl Drop for Secret {
    fn drop(&mut self) {
        self.len = self.mapped_bytes;
        self.deref_mut().zeroize();
        // SAFETY: nothing points into the mapping any more.
        let _ = unsafe { mm::munmap(self.base.as_ptr().cast(), self.mapped_bytes) };
    }
}

impl Deref for Secret {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the bytes are mapped, initialised, and this secret's alone.
        unsafe { std::slice::from_raw_parts(self.base.as_ptr(), self.len) }
    }
}

impl DerefMut for Secret {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`.
        unsafe { std::slice::from_raw_parts_mut(self.base.as_ptr(), self.len) }
    }
}
