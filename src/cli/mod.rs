//! The command line: arguments, output and exit codes.

mod args;
mod check;
mod codes;
mod create;
mod daemon;
mod display;
mod extract;
mod format;
mod helper;
mod jobs;
mod keys;
mod list;
mod logging;
mod manual;
mod members;
mod mount;
mod options;
mod paths;
mod progress;
mod prometheus;
mod remount;
mod search;
mod secrets;
mod settings;
mod snapshot;
mod status;
mod transfer;
mod unmount;
mod unmounted;
mod utab;
mod waiting;

use std::io::Write;
use std::process::ExitCode;

use crate::control::State;
use args::Command;

/// The exit codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Exit {
    Done = 0,
    Failed = 1,
    Usage = 2,
    Degraded = 3,
    Damaged = 4,
}

impl From<State> for Exit {
    fn from(state: State) -> Exit {
        match state {
            State::Healthy => Exit::Done,
            State::Degraded => Exit::Degraded,
            State::Damaged => Exit::Damaged,
        }
    }
}

#[derive(Debug)]
struct Failure {
    exit: Exit,
    message: String,
}

impl Failure {
    fn new(message: impl Into<String>) -> Failure {
        Failure { exit: Exit::Failed, message: message.into() }
    }

    fn usage(message: impl Into<String>) -> Failure {
        Failure { exit: Exit::Usage, message: message.into() }
    }
}

impl<E: std::error::Error> From<E> for Failure {
    fn from(error: E) -> Failure {
        Failure::new(error.to_string())
    }
}

/// For an answer of another kind than the request has.
fn unexpected_answer() -> Failure {
    Failure::new("the daemon's answer makes no sense: is it another version?")
}

type Outcome = Result<Exit, Failure>;

/// Prints a line. A reader that has gone, as `head` does, is no error.
fn say(text: impl std::fmt::Display) -> Result<(), Failure> {
    match writeln!(std::io::stdout(), "{text}") {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
            Err(Failure::new(format!("cannot write the output: {error}")))
        }
        _ => Ok(()),
    }
}

fn say_json(value: &impl serde::Serialize) -> Result<(), Failure> {
    say(serde_json::to_string_pretty(value)?)
}

/// Runs the `xcodefs` program with this process's arguments.
pub fn main() -> ExitCode {
    let command = args::parse(std::env::args_os().collect());
    logging::start(matches!(command, Command::Mount(args::Mount { foreground: true, .. })));
    if std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty()) {
        console::set_colors_enabled(false);
        console::set_colors_enabled_stderr(false);
    }
    raise_open_file_limit();
    let outcome = match command {
        Command::Create(arguments) => create::run(&arguments),
        Command::Key(command) => keys::run(command),
        Command::Mount(arguments) => mount::run(arguments),
        Command::Unmount { mountpoint } => unmount::run(&mountpoint),
        Command::UnmountHelper(call) => unmount::run_as_helper(&call),
        Command::Status(arguments) => status::run(&arguments),
        Command::Scrub(arguments) => jobs::scrub(&arguments),
        Command::Replace { force, mountpoint, old, new } => jobs::replace(&mountpoint, &old, &new, force),
        Command::Add { spare: false, mountpoint, directory } => jobs::add(&mountpoint, &directory),
        Command::Add { spare: true, mountpoint, directory } => members::add_spare(&mountpoint, &directory),
        Command::Offline { mountpoint, directory } => members::offline(&mountpoint, &directory),
        Command::Online { mountpoint, directory } => members::online(&mountpoint, &directory),
        Command::Cancel { mountpoint, job } => jobs::cancel(&mountpoint, job),
        Command::List { json, directories } => list::run(&directories, json),
        Command::ReadLabels => search::read_labels(),
        Command::Remove { force, mountpoint, directory } => jobs::remove(&mountpoint, &directory, force),
        Command::Rebalance { code, mountpoint } => jobs::rebalance(&mountpoint, code),
        Command::Check { json, key_file, directories } => check::run(&directories, key_file.as_deref(), json),
        Command::Snapshot(command) => snapshot::run(command),
        Command::Send(arguments) => transfer::send(arguments),
        Command::Receive { mountpoint } => transfer::receive(&mountpoint),
        Command::Set { mountpoint, settings } => settings::set(&mountpoint, settings),
        Command::Get { json, mountpoint } => settings::get(&mountpoint, json),
        Command::Extract { to, snapshot, key_file, directories } => {
            extract::run(&to, snapshot.as_deref(), key_file.as_deref(), &directories)
        }
        Command::Codes { code } => codes::run(&code),
        Command::Manual { to } => manual::write(&to),
    };
    ExitCode::from(outcome.unwrap_or_else(|failure| report(&failure)) as u8)
}

fn report(failure: &Failure) -> Exit {
    log::error!("{}", failure.message);
    failure.exit
}

/// Each member keeps dozens of files open.
fn raise_open_file_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}
