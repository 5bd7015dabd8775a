//! xcodefs is a FUSE filesystem that spreads files over ordinary directories, and survives the loss of any two.
//!
//! The filesystem is used through its command line. The library's stable interface is [`code`], the erasure
//! codes on plain buffers.

mod cli;
pub mod code;
mod codec;
mod control;
mod disk;
mod fs;
mod fuse;
mod maintenance;
mod meta;
mod mountinfo;
mod pool;
mod runs;
mod spin;
mod step;
mod store;
mod text;
mod tuning;
mod wakeup;

#[doc(hidden)]
pub use cli::main;

/// The private layers, for this repository's tests, fuzzers and benchmarks. Not a stable interface.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    macro_rules! open {
        ($($layer:ident),*) => {$(pub mod $layer { pub use crate::$layer::*; })*};
    }
    open!(codec, control, disk, fs, maintenance, meta, pool, step, store, tuning);
    pub use crate::code::kernel::Kernel;
}
