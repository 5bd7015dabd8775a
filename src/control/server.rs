//! The daemon's end of the socket.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::{self, BufReader};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

use super::mounts::{self, Mount};
use super::protocol::{Identity, KeyRequest, MAX_REQUEST_BYTES, Request, Response, receive, send};
use super::report::Report;
use super::snapshots::SnapshotCommands;
use super::sockets::{self, peer_uid};
use crate::codec::{KEY_BYTES, KeyError, NewSlot, Secret};
use crate::fs::{CompressionSetting, Fs};
use crate::fuse::Connection;
use crate::maintenance::{KeyChange, Maintenance, Refusal, Settings};
use crate::pool::{Feature, Pool, SpareDepth};
use crate::text;

const MAX_CONNECTIONS: usize = 128;
const PATHS_IN_A_RESPONSE: usize = 1000;
const CLIENT_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Server {
    pool: Arc<Pool>,
    fs: Arc<Fs>,
    maintenance: Arc<Maintenance>,
    mount: Mount,
    connection: Arc<Connection>,
    settings: BTreeMap<String, String>,
    socket_file: Option<PathBuf>,
    is_exiting: AtomicBool,
    /// The commands that wait for the exit. It is held while they are written to, and never across a call into `Fs`.
    exit_watchers: Mutex<Vec<UnixStream>>,
}

impl Server {
    pub fn start(
        maintenance: Arc<Maintenance>,
        mount: Mount,
        connection: Arc<Connection>,
        settings: BTreeMap<String, String>,
    ) -> io::Result<Arc<Server>> {
        let fs = maintenance.fs().clone();
        let pool = fs.pool().clone();
        // The time makes the newest daemon's name the greatest, and the random part keeps others from taking it first.
        let name = format!("{:016x}-{:016x}", fs.now().0, pool.random());
        let listener = sockets::listen(&mount.entry.device, &name)?;
        let (second, socket_file) = sockets::listen_at_a_file(&mount.entry.device, &name).unzip();
        let server = Arc::new(Server {
            pool,
            fs,
            maintenance,
            mount,
            connection,
            settings,
            socket_file,
            is_exiting: AtomicBool::new(false),
            exit_watchers: Mutex::default(),
        });
        for listener in [listener].into_iter().chain(second) {
            let accepting = server.clone();
            std::thread::Builder::new()
                .name("control".into())
                .spawn(move || listener.incoming().for_each(|stream| accepting.accept(stream)))?;
        }
        Ok(server)
    }

    fn accept(self: &Arc<Self>, stream: io::Result<UnixStream>) {
        let Ok(stream) = stream else { return std::thread::sleep(Duration::from_millis(100)) };
        if !peer_uid(&stream).is_ok_and(|uid| uid == 0 || uid == self.mount.owner) {
            let _ = send(&stream, &Response::Failed("only the mount's owner and root can control it".into()));
        } else if Arc::strong_count(self) < MAX_CONNECTIONS {
            let server = self.clone();
            let _ = std::thread::Builder::new().name("command".into()).spawn(move || server.serve(stream));
        }
    }

    fn serve(&self, stream: UnixStream) -> io::Result<()> {
        stream.set_read_timeout(Some(CLIENT_TIMEOUT)).and(stream.set_write_timeout(Some(CLIENT_TIMEOUT)))?;
        let mut input = BufReader::new(&stream);
        let response = match receive(&mut input, MAX_REQUEST_BYTES) {
            Ok(Request::AwaitExit) => {
                let mut exit_watchers = self.exit_watchers.lock();
                // Those that have hung up are dropped.
                exit_watchers
                    .retain(|stream| rustix::net::recv(stream, &mut [0], rustix::net::RecvFlags::DONTWAIT).is_err());
                exit_watchers.push(stream.try_clone()?);
                return send(&stream, &Response::Done);
            }
            Ok(request) => self.answer(request, &mut input).unwrap_or_else(Response::Failed),
            Err(error) => Response::Failed(format!(
                "the daemon does not understand the request ({error}): is it an older version?"
            )),
        };
        send(&stream, &response)
    }

    fn answer(&self, request: Request, input: &mut BufReader<&UnixStream>) -> Result<Response, String> {
        let maintenance = &self.maintenance;
        let mountpoint = text::path(&self.mount.entry.path);
        let is_exiting = self.is_exiting.load(Ordering::Acquire) || !self.connection.is_alive();
        if is_exiting && request != Request::Identify {
            return Err("the pool is being unmounted".into());
        }
        let done = |()| Response::Done;
        let result = match request {
            Request::Identify => {
                return Ok(Response::Identity(Identity {
                    pool: self.pool.id().to_string(),
                    mountpoint,
                    is_exiting,
                    device: self.mount.entry.device.clone(),
                    is_read_only: self.pool.is_read_only(),
                    settings: self.settings.clone(),
                    finds_members: self.pool.options().finds_members,
                }));
            }
            Request::Status => {
                // A member that has just been pulled must not be reported as online.
                self.pool.poll();
                maintenance.check_spares(SpareDepth::Look);
                return Ok(Response::Status(Box::new(Report::new(maintenance, Some(mountpoint)))));
            }
            Request::Probe => {
                self.pool.check_devices();
                maintenance.check_spares(SpareDepth::Try);
                return Ok(Response::Done);
            }
            Request::DamagedFiles => return self.send_damaged_files(input.get_ref()).map(done),
            Request::Activities => return Ok(Response::Activities(maintenance.activities())),
            Request::Scrub(action) => {
                self.pool.poll();
                maintenance.command_scrub(action).map(done).map_err(Refusal::from)
            }
            Request::Add(path) => maintenance.add(self.outside(&path)?).map(Response::Admitted),
            Request::Replace { old, new, force } => {
                maintenance.replace(&paths(&old), self.outside(&new)?, force).map(Response::Admitted)
            }
            Request::Remove { old, force } => maintenance.remove(&paths(&old), force).map(done),
            Request::AddSpare(path) => maintenance.add_spare(self.outside(&path)?).map(done),
            Request::Offline(names) => maintenance.take_offline(&paths(&names)).map(done),
            Request::Online(names) => {
                maintenance.take_online(&paths(&names)).and_then(|id| maintenance.await_joining(id)).map(done)
            }
            Request::Cancel(only) => maintenance.cancel(only).map(Response::Cancelled),
            Request::Rebalance(code) => maintenance.start_rebalance(code.as_deref()).map(done),
            Request::Remount { read_only, syncs_changes } => {
                // This follows the kernel's flags, which stay changed even if the pool cannot be made read-only.
                self.connection.set_syncs_changes(syncs_changes);
                self.connection.follow_mount_flags();
                maintenance.set_read_only(read_only).map(done)
            }
            Request::Set(words) => {
                maintenance.set(&Settings::parse(words.iter().map(String::as_str))?).map(done).map_err(Refusal::from)
            }
            Request::Get => {
                let settings = Settings::load(self.fs.meta()).map_err(|error| error.to_string())?;
                let row = CompressionSetting::load(&self.pool, self.fs.meta()).map_err(|error| error.to_string())?;
                let compression = self.pool.has_feature(Feature::Compression).then_some(row.compression);
                return Ok(Response::Settings(settings.with_defaults(&self.pool.name(), compression)));
            }
            Request::Key(KeyRequest::List) => {
                self.pool.key_ring().map(Response::Keys).ok_or(KeyError::NotEncrypted.into())
            }
            Request::Key(KeyRequest::Add(stretch)) => {
                let stream = *input.get_ref();
                let key = send(stream, &Response::Done).and_then(|()| Secret::read_from(stream, KEY_BYTES));
                let slot =
                    key.ok().and_then(|key| NewSlot::from_parts(stretch, key)).ok_or("the new key did not arrive")?;
                maintenance.change_keys(KeyChange::Add(slot)).map(Response::Keys)
            }
            Request::Key(KeyRequest::Remove(slots)) => {
                maintenance.change_keys(KeyChange::Remove(slots)).map(Response::Keys)
            }
            Request::Snapshot(request) => {
                return SnapshotCommands { fs: &self.fs, connection: &self.connection }.answer(request, input);
            }
            Request::CollectMappedPages => {
                return self.connection.collect_mapped_pages().map(done).map_err(|error| error.to_string());
            }
            Request::Commit | Request::AwaitExit => {
                self.fs.sync().or_else(|_| self.fs.commit()).map(done).map_err(Refusal::from)
            }
        };
        result.map_err(|refusal| refusal.to_string())
    }

    fn send_damaged_files(&self, stream: &UnixStream) -> Result<(), String> {
        let mut paths = Vec::new();
        let mut sent = Ok(());
        let mut send_paths = |paths: Vec<String>| {
            if sent.is_ok() {
                sent = send(stream, &Response::Paths(paths));
            }
        };
        let visited = self.fs.visit_damaged_files(|path| {
            paths.push(text::bytes(&path));
            if paths.len() == PATHS_IN_A_RESPONSE {
                send_paths(std::mem::take(&mut paths));
            }
        });
        send_paths(paths);
        visited.map_err(|error| error.to_string()).and(sent.map_err(|error| error.to_string()))
    }

    /// Refuses a new member that is inside the pool, or inside another member, since it would be lost with that.
    fn outside<'a>(&self, path: &'a OsString) -> Result<&'a Path, String> {
        let path = Path::new(path);
        let handles = self.pool.readable_handles();
        let resolved = mounts::resolve(path);
        if resolved.starts_with(&self.mount.entry.path) {
            return Err(format!(
                "{} is inside the pool itself: a member needs a directory on a disk",
                text::path(path)
            ));
        }
        let members = handles.iter().filter(|handle| !handle.is_stuck()).map(|handle| mounts::resolve(&handle.path));
        match members.into_iter().find(|member| resolved.starts_with(member) && resolved != *member) {
            Some(member) => Err(format!("{} is inside the member {}", text::path(path), text::path(&member))),
            None => Ok(path),
        }
    }

    pub fn begin_exit(&self) {
        self.is_exiting.store(true, Ordering::Release);
    }

    pub fn announce_exit(&self, result: &Result<(), String>) {
        self.socket_file.iter().for_each(|path| drop(std::fs::remove_file(path)));
        let response = result.clone().map_or_else(Response::Failed, |()| Response::Done);
        self.exit_watchers.lock().iter().for_each(|stream| drop(send(stream, &response)));
    }
}

fn paths(names: &[OsString]) -> Vec<&Path> {
    names.iter().map(Path::new).collect()
}
