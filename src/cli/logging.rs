//! Messages go to standard error, and once a daemon is in the background, to syslog, which the journal reads.

use std::ffi::CString;
use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};

use log::{Level, Log, Metadata, Record};

static IS_IN_BACKGROUND: AtomicBool = AtomicBool::new(false);

struct Logger(env_logger::Logger);

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        self.0.enabled(metadata)
    }

    fn log(&self, record: &Record<'_>) {
        if !IS_IN_BACKGROUND.load(Ordering::Relaxed) {
            return self.0.log(record);
        }
        // Our own messages down to `Info` always go to syslog. Others do if the filter lets them through.
        let is_ours = record.level() <= Level::Info && record.target().starts_with("xcodefs");
        if !is_ours && !self.0.matches(record) {
            return;
        }
        let priority = match record.level() {
            Level::Error => libc::LOG_ERR,
            Level::Warn => libc::LOG_WARNING,
            Level::Info => libc::LOG_INFO,
            Level::Debug | Level::Trace => libc::LOG_DEBUG,
        };
        let message = CString::new(record.args().to_string().replace('\0', " ")).unwrap_or_default();
        // SAFETY: the format takes one C string, and gets one.
        unsafe { libc::syslog(priority, c"%s".as_ptr(), message.as_ptr()) };
    }

    fn flush(&self) {}
}

/// `RUST_LOG` overrides the levels.
pub(super) fn start(is_verbose: bool) {
    let levels = if is_verbose { "error,xcodefs=info" } else { "error,xcodefs=warn" };
    let mut builder = env_logger::Builder::new();
    builder.parse_filters(levels).parse_default_env().format(|out, record| match record.level() {
        Level::Warn => writeln!(out, "xcodefs: warning: {}", record.args()),
        _ => writeln!(out, "xcodefs: {}", record.args()),
    });
    let logger = builder.build();
    log::set_max_level(logger.filter().max(log::LevelFilter::Info));
    let _ = log::set_boxed_logger(Box::new(Logger(logger)));
}

pub(super) fn switch_to_syslog() {
    // SAFETY: the name is a static C string, which syslog may keep.
    unsafe { libc::openlog(c"xcodefs".as_ptr(), libc::LOG_PID, libc::LOG_DAEMON) };
    IS_IN_BACKGROUND.store(true, Ordering::Relaxed);
    std::panic::set_hook(Box::new(|panic| log::error!("internal error: {panic}")));
}
