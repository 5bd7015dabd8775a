//! `key list`, `key add` and `key remove`, on a mounted pool or on its members.

use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::json;

use super::format::table;
use super::paths::Sources;
use super::secrets::{self, KeySource};
use super::unmounted::{self, Opened};
use super::{Exit, Failure, Outcome, args, say, say_json, unexpected_answer, waiting};
use crate::codec::{Cost, Entropy, KeyError, KeyRing, NewSlot, Passphrase, SystemEntropy};
use crate::control::{Client, KeyRequest, MemberState, Report, Request, Response, mounts};
use crate::fs::Fs;
use crate::maintenance::{KeyChange, Maintenance};
use crate::mountinfo;
use crate::pool::{Pool, PoolOptions};
use crate::text::{self, Timestamp};
use crate::tuning::Tuning;

/// Whoever has the master key.
enum Holder {
    Daemon(Client),
    Here(Arc<Fs>),
}

fn find(paths: &[PathBuf], options: &PoolOptions) -> Result<Opened, Failure> {
    if let [path] = paths
        && mounts::find(path).is_some()
    {
        return Ok(Opened::Mounted(waiting::connect(path)?));
    }
    Ok(unmounted::open_pool(&Sources::parse(paths)?.expand()?, options)?)
}

fn ring_in(response: Response) -> Result<KeyRing, Failure> {
    match response {
        Response::Keys(ring) if ring.is_valid() => Ok(ring),
        _ => Err(unexpected_answer()),
    }
}

fn slots_of(ring: &KeyRing, passphrase: &Passphrase) -> Result<Vec<u64>, KeyError> {
    ring.opened_by(passphrase, &(Arc::new(SystemEntropy) as Arc<dyn Entropy>))
}

impl Holder {
    fn of(opened: Opened, paths: &[PathBuf], key: &KeySource) -> Result<Holder, Failure> {
        let open = |pool: Arc<Pool>| {
            key.unlock_encrypted(&pool)?;
            let holder = Holder::Here(Fs::open(pool.clone(), Tuning::default())?);
            Sources::parse(paths)?.check_is(&pool)?;
            Ok(holder)
        };
        match opened {
            Opened::Mounted(client) => Ok(Holder::Daemon(client)),
            Opened::Pool(pool) => open(pool),
        }
    }

    fn ring(&self) -> Result<KeyRing, Failure> {
        match self {
            Holder::Daemon(client) => ring_in(client.ask(&Request::Key(KeyRequest::List))?),
            Holder::Here(fs) => Ok(fs.pool().key_ring().ok_or(KeyError::NoSlots)?),
        }
    }

    /// The slots that the user's key opens. There is at least one.
    fn slots_of(&self, ring: &KeyRing, key: &KeySource) -> Result<Vec<u64>, Failure> {
        let pool = match self {
            Holder::Daemon(client) => client.identity.pool.clone(),
            Holder::Here(fs) => fs.pool().id().to_string(),
        };
        key.try_with(&pool, |passphrase| {
            Some(slots_of(ring, passphrase)?).filter(|numbers| !numbers.is_empty()).ok_or(KeyError::Wrong)
        })
    }

    /// A mounted pool needs no key, so that a forgotten one can be replaced. One that is given must still be right.
    fn check_if_given(&self, ring: &KeyRing, key: &KeySource) -> Result<(), Failure> {
        if matches!(self, Holder::Daemon(_)) && key.has_file() { self.slots_of(ring, key).map(drop) } else { Ok(()) }
    }

    fn change(&self, change: KeyChange) -> Result<(KeyRing, Report), Failure> {
        let client = match self {
            Holder::Daemon(client) => client,
            Holder::Here(fs) => {
                let maintenance = Maintenance::new(fs.clone(), None);
                return Ok((maintenance.change_keys(change)?, Report::new(&maintenance, None)));
            }
        };
        let response = match change {
            KeyChange::Remove(numbers) => client.ask(&Request::Key(KeyRequest::Remove(numbers)))?,
            KeyChange::Add(slot) => {
                let (stretch, key) = slot.parts();
                let mut exchange = client.open(&Request::Key(KeyRequest::Add(stretch)))?;
                exchange.response()?;
                exchange.socket.get_mut().write_all(key)?;
                exchange.response()?
            }
        };
        Ok((ring_in(response)?, client.status()?))
    }
}

impl Drop for Holder {
    fn drop(&mut self) {
        if let Holder::Here(fs) = self {
            let _ = fs.close();
        }
    }
}

fn absent_members(report: &Report) -> Vec<&str> {
    let is_absent = |state| !matches!(state, MemberState::Online | MemberState::Rebuilding);
    report.members.iter().filter(|member| is_absent(member.state)).map(|member| &*member.path).collect()
}

pub(super) fn run(command: args::Key) -> Outcome {
    match command {
        args::Key::List { json, pool } => list(&pool, json),
        args::Key::Add { new_key_file, pool } => add(&pool, new_key_file.as_deref()),
        args::Key::Remove { slot, pool } => remove(&pool, slot),
    }
}

fn list(pool: &args::KeyedPool, json: bool) -> Outcome {
    let key = KeySource::new(pool.key_file.as_deref());
    let (ring, opened) = match find(&pool.paths, &unmounted::read_only())? {
        // Without a key, the members' word has to be taken for it.
        Opened::Pool(pool) if !key.has_file() => (pool.key_rings_on_members()?.swap_remove(0), None),
        opened => {
            let holder = Holder::of(opened, &pool.paths, &key)?;
            let ring = holder.ring()?;
            let opened = key.has_file().then(|| holder.slots_of(&ring, &key)).transpose()?;
            (ring, opened)
        }
    };
    let is_opened = |number: u64| opened.as_ref().map(|opened| opened.contains(&number));
    if json {
        let slots = ring.slots().iter().map(|slot| {
            let Cost { memory_kib, passes, lanes } = slot.stretch.cost;
            json!({"slot": slot.number, "added": Timestamp(slot.time), "opened": is_opened(slot.number),
                   "memory_bytes": u64::from(memory_kib) << 10, "passes": passes, "lanes": lanes})
        });
        say_json(&json!({"cipher": ring.algorithm().name(), "keys": slots.collect::<Vec<_>>()}))?;
        return Ok(Exit::Done);
    }
    let mut rows = vec![["SLOT", "ADDED", "EACH GUESS TAKES"].map(String::from).to_vec()];
    rows.extend(ring.slots().iter().map(|slot| {
        let Cost { memory_kib, passes, .. } = slot.stretch.cost;
        let cost = format!("{} over {}", text::count(passes, "pass"), text::size(u64::from(memory_kib) << 10));
        let note = if is_opened(slot.number) == Some(true) { "the key given" } else { "" };
        vec![slot.number.to_string(), Timestamp(slot.time).to_string(), cost, note.into()]
    }));
    say(table(&rows, 0..0).join("\n"))?;
    Ok(Exit::Done)
}

fn add(pool: &args::KeyedPool, new_key_file: Option<&Path>) -> Outcome {
    let key = KeySource::new(pool.key_file.as_deref());
    let holder = Holder::of(find(&pool.paths, &PoolOptions::default())?, &pool.paths, &key)?;
    let ring = holder.ring()?;
    if let (Holder::Daemon(client), Some(file)) = (&holder, new_key_file)
        && file.metadata().is_ok_and(|found| Some(found.dev()) == mountinfo::device_number(&client.identity.device))
    {
        return Err(Failure::new("the new key file is inside the pool, where it could never open it: move it out"));
    }
    holder.check_if_given(&ring, &key).inspect_err(|_| {
        if new_key_file.is_none() {
            log::warn!("--key-file is for a key that the pool has, and --new-key-file for the one to add");
        }
    })?;
    let passphrase = secrets::new_passphrase(new_key_file, "--new-key-file")?;
    if let Some(number) = slots_of(&ring, &passphrase)?.first() {
        say(format!("That key is in slot {number} already."))?;
        return Ok(Exit::Done);
    }
    let (ring, report) = holder.change(KeyChange::Add(NewSlot::new(&passphrase, Cost::USUAL, &SystemEntropy)?))?;
    say(format!("Added the key in slot {}. The pool has {}.", ring.serial(), text::count(ring.slots().len(), "key")))?;
    if let absent @ [_, ..] = &absent_members(&report)[..] {
        log::warn!("members that are out of service get it when they are back: {}", absent.join(", "));
    }
    Ok(Exit::Done)
}

fn remove(pool: &args::KeyedPool, slot: Option<u64>) -> Outcome {
    let key = KeySource::new(pool.key_file.as_deref());
    let holder = Holder::of(find(&pool.paths, &PoolOptions::default())?, &pool.paths, &key)?;
    let ring = holder.ring()?;
    let numbers = match slot {
        Some(number) => holder.check_if_given(&ring, &key).map(|()| vec![number])?,
        None => {
            if !key.has_file() && matches!(holder, Holder::Daemon(_)) {
                log::warn!("the passphrase that you type will be removed");
            }
            holder.slots_of(&ring, &key)?
        }
    };
    let removed: Vec<String> = numbers.iter().map(u64::to_string).collect();
    let (ring, report) = holder.change(KeyChange::Remove(numbers))?;
    let left = text::count(ring.slots().len(), "key");
    say(format!("Removed the key in slot {}. The pool has {left} left.", removed.join(" and ")))?;
    if let absent @ [_, ..] = &absent_members(&report)[..] {
        log::warn!("members that are out of service keep that slot until they are back: {}", absent.join(", "));
    }
    Ok(Exit::Done)
}
