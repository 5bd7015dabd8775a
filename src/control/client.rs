//! A command's end of the socket.

use std::io::{self, BufReader};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};

use super::mounts::{self, Mount};
use super::protocol::{Identity, MAX_REQUEST_BYTES, MAX_RESPONSE_BYTES, Request, Response, receive, send};
use super::report::Report;
use super::sockets::{self, Address, Reach, peer_uid};
use crate::text;

const IDENTIFY_WITHIN: Duration = Duration::from_secs(10);
/// The socket appears a moment after the mount.
const LISTENS_WITHIN: Duration = Duration::from_millis(250);

#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    #[error("no pool is mounted at {0}")]
    NotMounted(String),
    #[error("this command takes the mountpoint, and not {0}: `xcodefs list` shows it")]
    NamedPool(String),
    #[error("{0} is inside a pool: name its mountpoint, {1}")]
    Inside(String, String),
    #[error(
        "the daemon of {0} is not running, or is hidden from this container. To carry on, run `xcodefs mount` again"
    )]
    Dead(String),
    #[error(
        "the daemon of {0} does not answer. If it stays so, `umount -f` cuts it off, and loses what was not synced"
    )]
    Silent(String),
    #[error("{0} was mounted by user {1}: only that user and root can control it")]
    NotOwner(String, u32),
    #[error("lost contact with the daemon: {0}")]
    Contact(#[from] io::Error),
    #[error("{0}")]
    Failed(String),
}

pub struct Client {
    address: Address,
    /// The user that the daemon runs as.
    owner: u32,
    pub identity: Identity,
}

/// The connection for one request.
pub struct Exchange {
    pub socket: BufReader<UnixStream>,
}

impl Exchange {
    pub fn response(&mut self) -> Result<Response, ClientError> {
        match receive(&mut self.socket, MAX_RESPONSE_BYTES)? {
            Response::Failed(why) => Err(ClientError::Failed(why)),
            response => Ok(response),
        }
    }
}

impl Client {
    fn greet(address: Address, trusts: impl Fn(u32) -> bool) -> Option<Client> {
        let stream = address.dial().ok()?;
        let owner = peer_uid(&stream).ok()?;
        if !trusts(owner) {
            return None;
        }
        stream.set_read_timeout(Some(IDENTIFY_WITHIN)).ok()?;
        send(&stream, &Request::Identify).ok()?;
        match receive(&mut BufReader::new(stream), MAX_REQUEST_BYTES).ok()? {
            Response::Identity(identity) => Some(Client { address, owner, identity }),
            _ => None,
        }
    }

    pub fn connect(mountpoint: &Path) -> Result<Client, ClientError> {
        let name = text::path(mountpoint);
        match (mounts::find(mountpoint), mounts::around(mountpoint)) {
            (Some(mount), _) => Client::of(&mount),
            _ if name.starts_with("pool=") => Err(ClientError::NamedPool(name)),
            (None, Some(around)) => Err(ClientError::Inside(name, text::path(&around.entry.path))),
            (None, None) => Err(ClientError::NotMounted(name)),
        }
    }

    pub fn of(mount: &Mount) -> Result<Client, ClientError> {
        let name = text::path(&mount.entry.path);
        let me = rustix::process::geteuid();
        if !me.is_root() && me.as_raw() != mount.owner {
            return Err(ClientError::NotOwner(name, mount.owner));
        }
        // A daemon that is exiting may have had the same device.
        let find = |reach| {
            let addresses = sockets::find(Some(&mount.entry.device), reach).into_iter().rev();
            let mut clients = addresses.filter_map(|address| Client::greet(address, |uid| uid == mount.owner));
            clients.find(|client| !client.identity.is_exiting)
        };
        let start = Instant::now();
        let mut reaches = vec![Reach::OwnNetwork, Reach::OwnFiles];
        loop {
            let is_last_try = start.elapsed() >= LISTENS_WITHIN;
            if is_last_try {
                reaches.push(Reach::Containers);
            }
            for &reach in &reaches {
                if let Some(client) = find(reach) {
                    return Ok(client);
                }
                if start.elapsed() >= IDENTIFY_WITHIN {
                    return Err(ClientError::Silent(name));
                }
            }
            if is_last_try {
                return Err(ClientError::Dead(name));
            }
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    /// The daemon that has this pool, if it is one that the caller may talk to.
    pub fn for_pool(pool: &str) -> Option<Client> {
        let me = rustix::process::geteuid();
        let greet = |address| Client::greet(address, |uid| me.is_root() || uid == me.as_raw());
        [Reach::OwnNetwork, Reach::OwnFiles, Reach::Containers].into_iter().find_map(|reach| {
            let clients = sockets::find(None, reach).into_iter().filter_map(greet);
            clients
                .filter(|client| client.identity.pool == pool)
                .min_by_key(|client| (client.identity.is_exiting, client.owner))
        })
    }

    /// Whether the pool is still mounted, or in use, anywhere.
    pub fn is_serving(&self) -> bool {
        matches!(self.ask(&Request::Identify), Ok(Response::Identity(identity)) if !identity.is_exiting)
    }

    /// Sends a request. Each call of the result takes one response.
    pub fn start(
        &self,
        request: &Request,
    ) -> Result<impl FnMut() -> Result<Response, ClientError> + use<>, ClientError> {
        let mut exchange = self.open(request)?;
        Ok(move || exchange.response())
    }

    /// Sends a request that a stream goes with.
    pub fn open(&self, request: &Request) -> Result<Exchange, ClientError> {
        let stream = self.address.dial()?;
        if peer_uid(&stream)? != self.owner {
            return Err(ClientError::Dead(self.identity.mountpoint.clone()));
        }
        send(&stream, request)?;
        Ok(Exchange { socket: BufReader::new(stream) })
    }

    pub fn ask(&self, request: &Request) -> Result<Response, ClientError> {
        self.start(request)?()
    }

    pub fn status(&self) -> Result<Report, ClientError> {
        match self.ask(&Request::Status)? {
            // An older daemon sends every path, and no count.
            Response::Status(report) => {
                Ok(Report { damaged_count: report.damaged_count.max(report.damaged_files.len() as u64), ..*report })
            }
            _ => Err(io::Error::from(io::ErrorKind::InvalidData).into()),
        }
    }

    /// Fetches the damaged files that `report` only counts.
    pub fn complete(&self, mut report: Report) -> Result<Report, ClientError> {
        if report.lacks_damaged_files() {
            let mut next_response = self.start(&Request::DamagedFiles)?;
            let mut paths = Vec::new();
            while let Response::Paths(mut more) = next_response()? {
                paths.append(&mut more);
            }
            report.set_damaged_files(paths);
        }
        Ok(report)
    }
}
