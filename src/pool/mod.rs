//! Which directories make up the pool, and which of them can be used right now.
//!
//! A member is known by its label, never by its path. Nothing is written to a directory without this
//! pool's label, except by [`Pool::create`] and [`Pool::enlist`], for a directory that the user has named.

mod device_checks;
mod error;
mod health;
mod label;
mod link;
mod open_files;
mod placement;
mod probe;
mod roster;
mod turns;
mod watch;
mod workers;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};

use crate::disk::{Access, Area, Host};
use crate::text;
pub use error::PoolError;
pub use health::{Errors, Event, EventKind, Health, HealthRecord, Listener};
pub use label::Label;
pub use link::{Condition, FileName, Link, PATIENCE, TOO_FULL, Task, wait_all};
pub use placement::{Room, capacity, place};
pub use probe::EMPTY;
use probe::Found;
pub use roster::{FLOATING_XCODE, MAX_MEMBERS, MIN_MEMBERS, Member, MemberId, PoolId, Quorum, Role, Roster, Seat};
pub use roster::{MAX_FLOATING_WIDTH, choose_code, shared_code};
pub use turns::Shares;
use turns::Turns;
use watch::Port;
pub use watch::{FOREIGN, FORMER};
pub use workers::Lane;

#[derive(Clone)]
pub struct PoolOptions {
    /// At the start. A remount changes [`Pool::is_read_only`].
    pub read_only: bool,
    /// Shared for commands that only look at the pool.
    pub lock: Access,
    /// How long to wait for another process to let go of the members.
    pub lock_wait: Duration,
    pub io_timeout: Duration,
    /// How often each member's disk is read, to find one that has died while idle.
    pub probe_interval: Option<Duration>,
    pub shares: Shares,
    pub listener: Option<Listener>,
}

impl Default for PoolOptions {
    fn default() -> PoolOptions {
        PoolOptions {
            read_only: false,
            lock: Access::Write,
            lock_wait: Duration::ZERO,
            io_timeout: Duration::from_secs(30),
            probe_interval: Some(Duration::from_secs(12 * 3600)),
            shares: Shares::default(),
            listener: None,
        }
    }
}

pub struct Pool {
    pub host: Arc<dyn Host>,
    pub id: PoolId,
    pub health: Arc<Health>,
    pub options: PoolOptions,
    ports: Mutex<Vec<Port>>,
    roster: RwLock<Arc<Roster>>,
    links: RwLock<BTreeMap<MemberId, Arc<Link>>>,
    /// The quorum at one generation of `health`.
    quorum: Mutex<Option<(u64, Quorum)>>,
    turns: Arc<Turns>,
    /// Set once some member has turned out to be unable to punch holes.
    cannot_punch: Arc<AtomicBool>,
    is_read_only: AtomicBool,
}

impl Pool {
    fn new(host: Arc<dyn Host>, id: PoolId, options: PoolOptions) -> Arc<Pool> {
        let health = Arc::new(Health::new(host.clone(), options.listener.clone()));
        let turns = Turns::new(options.shares);
        let (ports, roster, links, quorum, cannot_punch) = Default::default();
        let is_read_only = AtomicBool::new(options.read_only);
        Arc::new(Pool { host, id, health, options, ports, roster, links, quorum, turns, cannot_punch, is_read_only })
    }

    pub fn is_read_only(&self) -> bool {
        self.is_read_only.load(Ordering::Acquire)
    }

    pub fn set_read_only(&self, is_read_only: bool) {
        self.is_read_only.store(is_read_only, Ordering::Release);
    }

    /// Labels empty directories as a new pool. The caller writes its first commit, or calls [`Pool::undo_create`].
    pub fn create(host: Arc<dyn Host>, paths: &[PathBuf], code: &str) -> Result<Arc<Pool>, PoolError> {
        let names: Vec<String> = paths.iter().map(|path| text::path(path)).collect();
        let mut roster = Roster { code: choose_code(code, &names)?, ..Roster::default() };
        check_descriptor_limit(&*host, paths.len())?;
        let id = PoolId(u128::from(host.random()) << 64 | u128::from(host.random()));
        let pool = Pool::new(host, id, PoolOptions::default());
        let mut empty = Vec::new();
        for (path, found) in names.into_iter().zip(probe::probe_all(&pool.host, paths, pool.options.io_timeout)?) {
            let found = found.map_err(|cause| PoolError::Unusable { path, cause })?;
            check_empty(&found)?;
            empty.push(found);
        }
        for found in empty {
            let link = pool.label(found).inspect_err(|_| pool.undo_create())?;
            roster.insert(roster.members.len(), link.id());
        }
        pool.set_roster(roster);
        Ok(pool)
    }

    pub fn undo_create(&self) {
        self.links().iter().for_each(|link| self.unlist(link));
    }

    /// Attaches the members found at `paths`, and watches the paths where none is. The roster stays empty
    /// until the metadata layer has read it.
    pub fn open(host: Arc<dyn Host>, paths: &[PathBuf], options: PoolOptions) -> Result<Arc<Pool>, PoolError> {
        check_descriptor_limit(&*host, paths.len().min(MAX_MEMBERS))?;
        let (mut members, mut absent) = (Vec::<Found>::new(), Vec::new());
        for (path, found) in paths.iter().zip(probe::probe_all(&host, paths, options.io_timeout)?) {
            match found {
                Ok(found) if found.label.is_some() => {
                    check_belongs(&found, &members)?;
                    members.push(found);
                }
                Ok(found) => absent.push((path.clone(), found.why_no_member().to_owned())),
                Err(error) => absent.push((path.clone(), error.to_string())),
            }
        }
        let Some(label) = members.first().and_then(|found| found.label) else {
            let lines: Vec<String> =
                absent.iter().map(|(path, why)| format!("  {}: {why}", text::path(path))).collect();
            return Err(PoolError::NoMembers(lines.join("\n")));
        };
        let (members, busy) = probe::lock_all(members, options.lock, options.lock_wait)?;
        absent.extend(busy.into_iter().map(|found| (found.path, watch::BUSY.to_owned())));
        let pool = Pool::new(host, label.pool, options);
        for (label, found) in members.into_iter().filter_map(|found| Some((found.label?, found))) {
            pool.attach_at_new_port(found, label);
        }
        for (path, why) in absent {
            let mut port = Port::new(&pool, path);
            port.note(why);
            pool.ports.lock().push(port);
        }
        Ok(pool)
    }

    /// Labels the directory at `path` for `add` or `replace`. It is no member until a roster names it.
    pub fn enlist(&self, path: &Path) -> Result<Arc<Link>, PoolError> {
        let unusable = |cause| PoolError::Unusable { path: text::path(path), cause };
        let found =
            probe::probe_all(&self.host, &[path.to_owned()], self.options.io_timeout)?.remove(0).map_err(unusable)?;
        match found.label.filter(|label| label.pool == self.id && self.roster().by_id(label.member).is_none()) {
            Some(_) if found.has_columns => return Err(PoolError::FormerMember(found.name())),
            // An earlier attempt was interrupted before it held anything.
            Some(_) => probe::wipe(&*self.host.open(path).map_err(unusable)?).map_err(unusable)?,
            None if found.label.is_some_and(|label| label.pool == self.id) => {
                return Err(PoolError::OwnMember(found.name()));
            }
            None => check_empty(&found)?,
        }
        // An emptied member may still hold the lock on this directory.
        self.poll();
        let disk = self.host.open(path).map_err(unusable)?;
        if disk.identity() != found.disk.identity() {
            return Err(PoolError::InUse(found.name()));
        }
        self.label(Found { disk, ..found })
    }

    fn label(&self, found: Found) -> Result<Arc<Link>, PoolError> {
        let unusable = |path, cause| PoolError::Unusable { path, cause };
        if !found.disk.try_lock(Access::Write).map_err(|cause| unusable(found.name(), cause))? {
            return Err(PoolError::InUse(found.name()));
        }
        let label = Label::new(self.id, MemberId(self.host.random()));
        let disk = found.disk.clone();
        let written = found.workers.submit(Lane::Prompt, move || {
            let written = disk.make_areas().and_then(|()| label.restore(&*disk));
            written.and_then(|_| disk.sync(Area::Top)).inspect_err(|_| drop(probe::wipe(&*disk)))
        });
        let no_answer = |_| Err(std::io::Error::new(std::io::ErrorKind::TimedOut, "it does not answer"));
        if let Err(cause) = written.recv_timeout(self.options.io_timeout).unwrap_or_else(no_answer) {
            let name = found.name();
            // Closing the directory can block too.
            drop(found.workers.clone().submit(Lane::Prompt, move || found.disk.unlock()));
            return Err(unusable(name, cause));
        }
        // Only now, or a poll would take it for a member that has been emptied.
        Ok(self.attach_at_new_port(found, label))
    }

    /// Undoes [`Pool::enlist`].
    pub fn unlist(&self, link: &Arc<Link>) {
        let _ = link
            .read(Lane::Prompt, |link| {
                link.close_files();
                probe::wipe(&*link.disk)
            })
            .wait();
        self.dismiss(link, "it was not added");
    }

    /// Empties a directory that has been drained, and that the roster no longer names.
    pub fn erase(&self, link: &Arc<Link>) {
        let erased = link.clone();
        let result = link.workers.submit(Lane::Prompt, move || {
            erased.close_files();
            erased.disk.check_present().and_then(|()| probe::wipe(&*erased.disk))
        });
        if let Ok(Err(error)) = result.recv_timeout(self.options.io_timeout) {
            log::warn!("{} is no longer a member, but could not be emptied: {error}", link.name());
        }
        self.ports.lock().iter_mut().for_each(|port| port.abandon(link));
        self.poll();
    }

    /// The pool that the first labelled directory among `paths` belongs to.
    pub fn identify(host: &Arc<dyn Host>, paths: &[PathBuf], timeout: Duration) -> Option<PoolId> {
        probe::probe_all(host, paths, timeout).ok()?.into_iter().find_map(|found| Some(found.ok()?.label?.pool))
    }

    /// Stops using a directory that the roster does not name.
    pub fn dismiss(&self, link: &Link, why: &str) {
        link.dismiss(why);
        if self.roster().by_id(link.id()).is_none() {
            self.health.forget(link.id());
        }
    }

    pub fn roster(&self) -> Arc<Roster> {
        self.roster.read().clone()
    }

    pub fn set_roster(&self, roster: Roster) {
        let old = std::mem::replace(&mut *self.roster.write(), Arc::new(roster));
        self.health.changed();
        let new = self.roster();
        for member in old.members.iter().filter(|member| new.by_id(member.id).is_none()) {
            self.health.forget(member.id);
            if let Some(link) = self.link(member.id) {
                link.dismiss(FORMER);
            }
        }
    }

    /// Lets go of the attached directories that are not, or no longer, members.
    pub fn dismiss_strangers(&self) {
        for link in self.links().iter().filter(|link| self.roster().by_id(link.id()).is_none()) {
            log::warn!("{}: {}", link.name(), FORMER);
            self.dismiss(link, FORMER);
        }
    }

    /// The member's link, in whatever condition.
    pub fn link(&self, id: MemberId) -> Option<Arc<Link>> {
        self.links.read().get(&id).cloned()
    }

    /// The link of the member in `seat`, if it can be read.
    pub fn seated(&self, seat: Seat) -> Option<Arc<Link>> {
        let id = self.roster.read().by_seat(seat)?.id;
        self.link(id).filter(|link| link.is_readable())
    }

    /// Every link that can be read.
    pub fn links(&self) -> Vec<Arc<Link>> {
        self.links.read().values().filter(|link| link.is_readable()).cloned().collect()
    }

    pub fn is_online(&self, id: MemberId) -> bool {
        self.links.read().get(&id).is_some_and(|link| link.is_online())
    }

    pub fn quorum(&self) -> Quorum {
        let generation = self.health.generation();
        let mut cached = self.quorum.lock();
        match *cached {
            Some((at, quorum)) if at == generation => quorum,
            _ => cached.insert((generation, self.roster().quorum(|id| self.is_online(id)))).1,
        }
    }

    /// Whether the member in `seat` can be read again already, or has only just left.
    pub fn may_be_blinking(&self, seat: Seat) -> bool {
        self.seated(seat).is_some()
            || self.roster().by_seat(seat).is_some_and(|member| self.health.has_just_left(member.id))
    }

    /// Whether a member that failed to answer is expected back: it was not replaced or removed, or may be blinking.
    pub fn is_expected(&self, seat: Seat) -> bool {
        self.roster().by_seat(seat).is_some_and(Member::votes) || self.may_be_blinking(seat)
    }

    /// Whether every member is online.
    pub fn is_complete(&self) -> bool {
        let quorum = self.quorum();
        quorum.present == quorum.members
    }

    /// The members that can be read, whether or not they are in service.
    pub fn readable_quorum(&self) -> Quorum {
        self.roster().quorum(|id| self.link(id).is_some_and(|link| link.is_readable()))
    }

    /// When a read that is asked for now counts as late.
    pub fn patient_until(&self) -> Instant {
        Instant::now() + PATIENCE + self.turns.longest_hold()
    }

    pub fn can_punch(&self) -> bool {
        !self.cannot_punch.load(Ordering::Relaxed)
    }

    /// Groups of members that sit on one device, and so would be lost together.
    pub fn shared_devices(&self) -> Vec<Vec<String>> {
        let mut by_device = BTreeMap::<u64, Vec<String>>::new();
        for link in self.roster().voters().filter_map(|member| self.seated(member.seat)) {
            by_device.entry(link.space().device).or_default().push(link.name());
        }
        by_device.into_values().filter(|names| names.len() > 1).collect()
    }
}

fn check_descriptor_limit(host: &dyn Host, members: usize) -> Result<(), PoolError> {
    let needed = open_files::descriptors_needed(members);
    let limit = host.descriptor_limit();
    if limit < needed { Err(PoolError::DescriptorLimit { needed, limit }) } else { Ok(()) }
}

fn check_empty(found: &Found) -> Result<(), PoolError> {
    match found {
        Found { label: Some(_), .. } => Err(PoolError::AlreadyMember(found.name())),
        Found { is_empty: false, .. } => Err(PoolError::NotEmpty(found.name())),
        _ => Ok(()),
    }
}

fn check_belongs(found: &Found, earlier: &[Found]) -> Result<(), PoolError> {
    let Some(label) = found.label else { return Ok(()) };
    if !label.is_understood() {
        return Err(PoolError::Newer { path: found.name(), version: label.version, features: label.features });
    }
    earlier.iter().try_for_each(|other| match other.label {
        Some(theirs) if theirs.pool != label.pool => Err(PoolError::TwoPools(other.name(), found.name())),
        Some(theirs) if theirs.member == label.member => Err(PoolError::Copies(other.name(), found.name())),
        _ => Ok(()),
    })
}
