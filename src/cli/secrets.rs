//! Gets passphrases: from a file, from the terminal, or from systemd's agents. Never from an argument or the environment,
//! which others can read.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::OnceLock;

use rustix::termios::{self, LocalModes, OptionalActions, SpecialCodeIndex};

use super::Failure;
use crate::codec::{KeyError, MAX_KEY_FILE_BYTES, Passphrase, Secret, forbid_core_dumps};
use crate::pool::{Feature, Pool};
use crate::text;

const TRIES: usize = 3;
/// The most that a terminal takes in one line.
const MAX_LINE_BYTES: usize = 4096;
const ADVISABLE_BYTES: usize = 12;

/// Where the key of an existing pool comes from. It is remembered, so that it is asked for only once.
pub(super) struct KeySource {
    file: Option<PathBuf>,
    /// How the user names a file to this command.
    option: &'static str,
    may_ask_systemd: bool,
    known: OnceLock<Passphrase>,
}

impl KeySource {
    pub fn new(file: Option<&Path>) -> KeySource {
        KeySource {
            file: file.map(Path::to_owned),
            option: "--key-file FILE",
            may_ask_systemd: false,
            known: OnceLock::new(),
        }
    }

    /// `is_helper` if mount(8) runs us.
    pub fn for_mount(file: Option<&Path>, is_helper: bool) -> KeySource {
        let is_unit = std::env::var_os("INVOCATION_ID").is_some();
        let may_ask_systemd = is_unit || is_helper && Path::new("/run/systemd/system").is_dir();
        KeySource { option: "-o key_file=FILE", may_ask_systemd, ..KeySource::new(file) }
    }

    pub fn has_file(&self) -> bool {
        self.file.is_some()
    }

    /// Does nothing for a pool that is not encrypted, unless it was given a key: that may be an impostor.
    pub fn unlock(&self, pool: &Pool) -> Result<(), Failure> {
        if self.has_file() || pool.has_feature(Feature::Encryption) { self.unlock_encrypted(pool) } else { Ok(()) }
    }

    /// Refuses a pool that is not encrypted, or has no slots, before it asks for anything.
    pub fn unlock_encrypted(&self, pool: &Pool) -> Result<(), Failure> {
        pool.key_rings_on_members()?;
        self.try_with(&pool.id().to_string(), |passphrase| pool.unlock(passphrase))
    }

    /// Asks again while `attempt` finds a typed passphrase wrong.
    pub fn try_with<T>(&self, pool: &str, attempt: impl Fn(&Passphrase) -> Result<T, KeyError>) -> Result<T, Failure> {
        if let Some(passphrase) = self.known.get() {
            return Ok(attempt(passphrase)?);
        }
        let mut tries_left = if self.has_file() { 1 } else { TRIES };
        loop {
            tries_left -= 1;
            let passphrase = self.fetch(pool)?;
            match passphrase.as_ref().map_or(Err(KeyError::Wrong), &attempt) {
                Err(KeyError::Wrong) if tries_left > 0 => log::warn!("wrong passphrase: try again"),
                outcome => {
                    passphrase.into_iter().for_each(|passphrase| drop(self.known.set(passphrase)));
                    return Ok(outcome?);
                }
            }
        }
    }

    fn fetch(&self, pool: &str) -> Result<Option<Passphrase>, Failure> {
        let prompt = format!("Passphrase for xcodefs pool {}:", &pool[..pool.len().min(12)]);
        match &self.file {
            Some(path) => read_file(path).map(Some),
            None if io::stdin().is_terminal() => ask_on_terminal(&prompt),
            None if self.may_ask_systemd => ask_systemd(&prompt, pool),
            None => Err(Failure::new(format!(
                "this pool is encrypted, and there is no terminal to ask for its passphrase on: give {}",
                self.option
            ))),
        }
    }
}

/// For a new pool or a new slot. `option` is how the user names a file instead.
pub(super) fn new_passphrase(file: Option<&Path>, option: &str) -> Result<Passphrase, Failure> {
    let passphrase = match file {
        Some(path) => read_file(path).inspect(|passphrase| warn_of_file(path, passphrase))?,
        None if io::stdin().is_terminal() => ask_twice()?,
        None => {
            return Err(Failure::new(format!(
                "there is no terminal to ask for a new passphrase on: give {option} FILE"
            )));
        }
    };
    if passphrase.bytes().len() < ADVISABLE_BYTES {
        log::warn!("so short a key can be guessed by whoever has one of the disks: five random words are enough");
    }
    Ok(passphrase)
}

pub(super) fn is_on_filesystem_of(file: &Path, directory: &Path) -> bool {
    let device = |path: &Path| path.metadata().ok().map(|found| std::os::unix::fs::MetadataExt::dev(&found));
    device(file).is_some_and(|own| device(directory) == Some(own))
}

fn ask_twice() -> Result<Passphrase, Failure> {
    let first = ask_on_terminal("New passphrase:")?.ok_or_else(|| Failure::new("the passphrase is empty"))?;
    if !first.is_text() {
        return Err(Failure::new(
            "the passphrase has control characters, or is not UTF-8, and might never be typed again",
        ));
    }
    let second = ask_on_terminal("The same again:")?;
    if second.is_some_and(|second| second.bytes() == first.bytes()) {
        Ok(first)
    } else {
        Err(Failure::new("the two passphrases differ"))
    }
}

fn warn_of_file(path: &Path, passphrase: &Passphrase) {
    let name = text::path(path);
    if !passphrase.is_text() {
        log::warn!("{name} is not one line of text, so every byte of it counts: keep an exact copy");
    }
    if path.metadata().is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o004 != 0) {
        log::warn!("anybody can read {name}: run chmod 600 on it");
    }
}

fn read_file(path: &Path) -> Result<Passphrase, Failure> {
    forbid_core_dumps()?;
    let unusable = |why: String| Failure::new(format!("cannot use the key file {}: {why}", text::path(path)));
    let bytes = File::open(path).and_then(|file| Secret::read_from(file, MAX_KEY_FILE_BYTES + 1));
    let bytes = bytes.map_err(|error| unusable(error.to_string()))?;
    if bytes.len() > MAX_KEY_FILE_BYTES {
        return Err(unusable(format!("it is larger than {}", text::size(MAX_KEY_FILE_BYTES as u64))));
    }
    Passphrase::new(bytes).ok_or_else(|| unusable("it is empty".into()))
}

/// It reads straight into a [`Secret`], which the crates for this cannot. Control-C only ends the line, so that echo is
/// turned on again before the signal is sent.
fn ask_on_terminal(prompt: &str) -> Result<Option<Passphrase>, Failure> {
    forbid_core_dumps()?;
    let terminal = rustix::stdio::stdin();
    let usual = termios::tcgetattr(terminal)?;
    let interrupt = usual.special_codes[SpecialCodeIndex::VINTR];
    let mut quiet = usual.clone();
    quiet.local_modes.remove(LocalModes::ECHO | LocalModes::ECHONL | LocalModes::ISIG);
    quiet.local_modes.insert(LocalModes::ICANON);
    quiet.input_modes.insert(termios::InputModes::ICRNL);
    quiet.special_codes[SpecialCodeIndex::VEOL] = interrupt;
    termios::tcsetattr(terminal, OptionalActions::Drain, &quiet)?;
    // Standard error may be going to a file.
    let say = |text: &str| {
        if io::stderr().is_terminal() || rustix::io::write(terminal, text.as_bytes()).is_err() {
            let _ = io::stderr().write_all(text.as_bytes());
        }
    };
    say(&format!("{prompt} "));
    let mut line = Secret::zeroed(MAX_LINE_BYTES);
    let read = rustix::io::retry_on_intr(|| rustix::io::read(terminal, &mut line[..]));
    termios::tcsetattr(terminal, OptionalActions::Now, &usual)?;
    say("\n");
    line.truncate(read?);
    match line.last() {
        Some(b'\n') if line.len() < MAX_LINE_BYTES => Ok(Passphrase::new(line)),
        Some(b'\n') => Err(Failure::new("the passphrase is too long for a terminal: put it in a file")),
        Some(&last) if last == interrupt => {
            drop(line);
            let _ = rustix::process::kill_process(rustix::process::getpid(), rustix::process::Signal::INT);
            Err(Failure::new("interrupted"))
        }
        _ => Err(Failure::new("no passphrase was given")),
    }
}

/// It waits 90 seconds for an answer on the console, or from whoever runs `systemd-tty-ask-password-agent`.
fn ask_systemd(prompt: &str, pool: &str) -> Result<Option<Passphrase>, Failure> {
    const PROGRAM: &str = "systemd-ask-password";
    forbid_core_dumps()?;
    let failed =
        |why: String| Failure::new(format!("this pool is encrypted, and {PROGRAM} {why}: give -o key_file=FILE"));
    let mut command = Command::new(super::helper::system_program(PROGRAM));
    command.args(["--icon=drive-harddisk", &format!("--id=xcodefs:{pool}"), prompt]);
    let mut child = command
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .spawn()
        .map_err(|error| failed(format!("cannot be run ({error})")))?;
    let answer = Secret::read_from(child.stdout.take().expect("it is piped"), MAX_LINE_BYTES);
    if child.wait()?.success() { Ok(Passphrase::new(answer?)) } else { Err(failed("got no passphrase".into())) }
}
