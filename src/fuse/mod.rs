//! Translates between the kernel and [`Fs`]. This is the only place that names fuser.

mod attach;
mod cache;
mod changes;
mod collect;
mod connection;
mod convert;
mod file_ranges;
mod hidden;
mod late_drops;
mod loop_device;
mod map_query;
mod mapped;
mod mappings;
mod outdated;
mod prober;
mod process;
mod replies;
mod requests;
mod side_thread;
mod stores;
mod watchdog;
mod write_back;
mod writers;

use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;

use crate::fs::Fs;
pub use attach::{KernelOptions, remount};
pub use connection::Connection;

/// The mount's type is `fuse.` and this, or `fuseblk.` and this.
pub const SUBTYPE: &str = "xcodefs";

/// Mounts `fs`, and serves it on threads of its own.
///
/// `on_end` is called once the last mount of it has gone. With [`KernelOptions::syncfs`], `umount` waits for that call.
pub fn mount(
    fs: Arc<Fs>,
    mountpoint: &Path,
    options: &KernelOptions,
    on_end: impl FnOnce() + Send + 'static,
) -> io::Result<Arc<Connection>> {
    let connection = Connection::new(fs, options);
    let session = attach::attach(requests::Requests(connection.clone()), mountpoint, options)?;
    let serve = || {
        connection.connect(session.notifier(), session.as_fd(), mountpoint)?;
        let connection = connection.clone();
        std::thread::Builder::new().name("fuse".into()).spawn(move || {
            connection.call_at_end(on_end);
            let _ = session.run().inspect_err(|error| log::error!("the kernel's connection failed: {error}"));
            connection.end();
        })
    };
    serve().inspect_err(|_| attach::undo(mountpoint))?;
    Ok(connection)
}
