//! Translates between the kernel and [`Fs`]. This is the only place that names fuser.
//!
//! | part | subject |
//! |---|---|
//! | `options`, `attach`, `loop_device`, `watchdog` | making the mount, and cutting it if the daemon is killed |
//! | `requests`, `dispatch`, `standby` | a handler for each request, and the thread on which it runs |
//! | `connection`, `collect`, `snapshots`, `stale_pages` | the state that handlers share, and what the daemon asks of it |
//! | `cache` | keeping the kernel's pages, attributes and names true. Read its header before changing a handler |
//! | `convert`, `process` | our types as fuser's, and what /proc says of a caller |

mod attach;
mod cache;
mod collect;
mod connection;
mod convert;
mod dispatch;
mod loop_device;
mod options;
mod process;
mod requests;
mod snapshots;
mod stale_pages;
mod standby;
mod watchdog;

use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;

use crate::fs::Fs;
pub use attach::remount;
pub use connection::Connection;
pub use options::KernelOptions;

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
    let session = attach::attach(requests::Requests::new(&connection), mountpoint, options)?;
    let serve = || {
        connection.connect(session.notifier(), session.as_fd(), mountpoint)?;
        let connection = connection.clone();
        std::thread::Builder::new().name("fuse".into()).spawn(move || {
            connection.call_at_end(on_end);
            if let Err(error) = session.run() {
                log::error!("the kernel's connection failed: {error}");
            }
            connection.end();
        })
    };
    serve().inspect_err(|_| attach::undo(mountpoint))?;
    Ok(connection)
}
