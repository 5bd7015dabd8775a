//! Progress bars and spinners.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

const SPINNER_TICK: Duration = Duration::from_millis(100);

/// Drawn on standard error, if that is a terminal.
pub(super) fn progress_bar(name: &str, total_bytes: u64) -> ProgressBar {
    let bar = ProgressBar::new(0).with_prefix(name.to_owned()).with_finish(ProgressFinish::AndClear);
    set_progress(&bar, 0, total_bytes);
    bar
}

/// A total of 0 is not known yet.
pub(super) fn set_progress(bar: &ProgressBar, done_bytes: u64, total_bytes: u64) {
    let template = match (done_bytes, total_bytes) {
        (_, 0) => "{prefix:.bold} {spinner} starting {wide_msg}",
        (0, _) => "{prefix:.bold} [{bar:30}] 0% of {total_bytes} {wide_msg}",
        _ => "{prefix:.bold} [{bar:30}] {percent}% {bytes}/{total_bytes}, {eta} left {wide_msg}",
    };
    let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    bar.set_style(style.progress_chars("=> "));
    bar.set_length(total_bytes);
    bar.set_position(done_bytes);
}

/// For a total that is only an estimate. It grows if it is passed.
pub(super) fn advance(bar: &ProgressBar, bytes: u64) {
    let (done_bytes, total_bytes) = (bar.position() + bytes, bar.length().unwrap_or(0));
    if bar.position() == 0 || done_bytes > total_bytes {
        set_progress(bar, done_bytes, total_bytes.max(done_bytes));
    } else {
        bar.inc(bytes);
    }
}

/// Shows a spinner during `work`, whose length is not known.
pub(super) fn spinning<T>(what: &'static str, work: impl FnOnce() -> T) -> T {
    let spinner = ProgressBar::new_spinner().with_message(what);
    spinner.enable_steady_tick(SPINNER_TICK);
    let result = work();
    spinner.finish_and_clear();
    result
}
