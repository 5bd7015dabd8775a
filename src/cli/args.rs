//! The arguments. The doc comments here are the help text and the man pages.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Parser, Subcommand};

use crate::codec::{Algorithm, Compression};
use crate::fs::Token;
use crate::fuse::SUBTYPE;
use crate::maintenance::Cancellable;

const AFTERWORD: &str = "Example:
  xcodefs create --name tank /mnt/disk[1-5]
  xcodefs mount pool=tank /pool
  xcodefs status

Exit codes:
  0  done, or healthy
  1  failed
  2  wrong usage
  3  status, scrub, check: less redundancy than configured, or a member is out of service
  4  the same: some data cannot be read. extract: some was left out

The manual is in share/doc/xcodefs. If a disk has died, see recovery.md.";

const SETTINGS: &str = "Settings:
  compression=zstd
      compress new data; zstd:1 to zstd:19 name a level, and off ends it.
      `xcodefs rebalance` converts the old
  name=tank
      what `mount pool=tank` finds the pool by; an empty one takes it away
  snapshots=hourly:24,daily:30,monthly:12
      take snapshots on a schedule, and keep so many of each period:
      minutely, hourly, daily, weekly, monthly or yearly
  snapshots=off
      take no more, and leave those that there are";

/// A filesystem that spreads files over ordinary directories, one on each disk, and survives the loss of any two or three
#[derive(Parser)]
#[command(name = "xcodefs", version, after_help = AFTERWORD, arg_required_else_help = true)]
pub(super) struct Program {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// Make a pool of 3 to 64 empty directories
    Create(Create),
    /// Mount a pool, and return once it is usable
    Mount(Mount),
    /// Unmount a pool, and return once all is durable and the members are released
    #[command(alias = "umount")]
    Unmount {
        /// Where the pool is mounted
        mountpoint: PathBuf,
    },
    /// Show a pool's state, what it means, and what to do next
    Status(Status),
    /// Show the pools on this machine, mounted or not
    List {
        /// Print them as JSON
        #[arg(long)]
        json: bool,
        /// Look only in and just under these. The default is every local mount
        #[arg(value_name = "DIR")]
        directories: Vec<PathBuf>,
    },
    /// Check every byte against its checksum and its parity, and repair what is wrong
    Scrub(Scrub),
    /// Rebuild a lost or failing member onto a new directory, and wait for it
    Replace {
        /// Go ahead without a majority. Members that are away with newer changes can then never rejoin
        #[arg(long)]
        force: bool,
        /// Where the pool is mounted
        mountpoint: PathBuf,
        /// The member's last path, or its id
        old: PathBuf,
        /// An empty directory. It may be at the same path
        new: PathBuf,
    },
    /// Add an empty directory to a mounted pool, or take a member back
    Add {
        /// Keep it ready, to take over by itself from a member that fails
        #[arg(long)]
        spare: bool,
        /// Where the pool is mounted
        mountpoint: PathBuf,
        /// An empty directory, or a member that the mount was not given
        #[arg(value_name = "DIR")]
        directory: PathBuf,
    },
    /// Move all data off a member, drop it from the pool, and wait for that
    Remove {
        /// Give the member up for good, even if it is away
        #[arg(long)]
        force: bool,
        /// Where the pool is mounted
        mountpoint: PathBuf,
        /// The last path or the id of a member, or of a spare
        #[arg(value_name = "DIR")]
        directory: PathBuf,
    },
    /// Let go of a member until `online`, so that its disk can be unmounted
    Offline {
        /// Where the pool is mounted
        mountpoint: PathBuf,
        /// The member's last path, or its id
        #[arg(value_name = "DIR")]
        directory: PathBuf,
    },
    /// Take back a member that is offline, and wait until it has caught up
    Online {
        /// Where the pool is mounted
        mountpoint: PathBuf,
        /// Where the member is now, or its id
        #[arg(value_name = "DIR")]
        directory: PathBuf,
    },
    /// End a replace, remove or rebalance, and wait until the pool is protected as before it
    Cancel {
        /// Where the pool is mounted
        mountpoint: PathBuf,
        /// Which to end, if several kinds are under way
        #[arg(value_parser = cancellable(), ignore_case = true)]
        job: Option<Cancellable>,
    },
    /// Re-spread old data over all members, put scattered files in order, compact, and wait for that
    Rebalance {
        /// Convert the pool to this code
        #[arg(long)]
        code: Option<String>,
        /// Where the pool is mounted
        mountpoint: PathBuf,
    },
    /// Take, list, compare, restore and delete snapshots
    #[command(subcommand)]
    Snapshot(Snapshot),
    /// Write a snapshot to standard output, for `receive` on another pool
    Send(Send),
    /// Read what `send` wrote from standard input, and make this pool the same
    Receive {
        /// Where the pool is mounted. It is empty, or unchanged since the snapshot that was given to --from
        mountpoint: PathBuf,
    },
    /// Change settings that are stored in the pool
    #[command(after_help = SETTINGS)]
    Set {
        /// Where the pool is mounted
        mountpoint: PathBuf,
        /// The settings, which are listed below
        #[arg(value_name = "KEY=VALUE", required = true)]
        settings: Vec<String>,
    },
    /// Show the settings that are stored in the pool
    Get {
        /// Print them as JSON
        #[arg(long)]
        json: bool,
        /// Where the pool is mounted
        mountpoint: PathBuf,
    },
    /// List, add and remove the passphrases and key files of an encrypted pool
    #[command(subcommand)]
    Key(Key),
    /// Check every invariant and every stripe of a pool that is not mounted. Writes nothing
    Check {
        /// Print the result as JSON
        #[arg(long)]
        json: bool,
        /// The passphrase or key of an encrypted pool. Without it, the terminal is asked
        #[arg(long, value_name = "FILE")]
        key_file: Option<PathBuf>,
        /// The members: all that are left. Or pool=NAME
        #[arg(value_name = "DIR", required = true)]
        directories: Vec<PathBuf>,
    },
    /// Copy the files out of a pool that is not mounted. Needs no FUSE, and writes nothing to the pool
    Extract {
        /// A directory that is empty, or does not exist yet
        #[arg(long, value_name = "OUT")]
        to: PathBuf,
        /// Copy this snapshot, and not the live tree
        #[arg(long, value_name = "NAME")]
        snapshot: Option<OsString>,
        /// The passphrase or key of an encrypted pool. Without it, the terminal is asked
        #[arg(long, value_name = "FILE")]
        key_file: Option<PathBuf>,
        /// The members: all that are left. Or pool=NAME
        #[arg(value_name = "DIR", required = true)]
        directories: Vec<PathBuf>,
    },
    /// Compare the erasure codes, or explain one
    Codes {
        /// The code to explain, such as xcode:5
        code: Vec<String>,
    },
    /// Write the man pages and shell completions, for packaging
    #[command(hide = true)]
    Manual { to: PathBuf },
    /// Read the labels in the places on standard input, for the search for pools
    #[command(hide = true)]
    ReadLabels,
    #[command(skip)]
    UnmountHelper(UnmountHelperCall),
}

fn cancellable() -> impl TypedValueParser<Value = Cancellable> {
    let named = |name: String| Cancellable::ALL.into_iter().find(|kind| kind.name().eq_ignore_ascii_case(&name));
    PossibleValuesParser::new(Cancellable::ALL.map(Cancellable::name)).try_map(move |name| named(name).ok_or("unknown"))
}

fn algorithm() -> impl TypedValueParser<Value = Algorithm> {
    let named = |name: String| Algorithm::ALL.into_iter().find(|kind| kind.name().eq_ignore_ascii_case(&name));
    PossibleValuesParser::new(Algorithm::ALL.map(Algorithm::name)).try_map(move |name| named(name).ok_or("unknown"))
}

#[derive(Args)]
#[command(group = clap::ArgGroup::new("encrypted").multiple(true))]
pub(super) struct Create {
    /// What `mount pool=NAME` finds the pool by
    #[arg(long)]
    pub name: Option<String>,
    /// The erasure code; `xcodefs codes` lists them
    #[arg(long, default_value = crate::pool::FloatingCode::X.name())]
    pub code: String,
    /// zstd, zstd:1 to zstd:19, or off. `xcodefs set` can change it later
    #[arg(long, value_name = "HOW", default_value = "off")]
    pub compression: Compression,
    /// Encrypt everything, and ask for a passphrase. This cannot be turned on or off later
    #[arg(long, group = "encrypted")]
    pub encrypt: bool,
    /// Encrypt, with the passphrase or the binary key in this file
    #[arg(long, value_name = "FILE", group = "encrypted")]
    pub key_file: Option<PathBuf>,
    /// The default is the faster one on this processor
    #[arg(long, value_parser = algorithm(), ignore_case = true, requires = "encrypted")]
    pub cipher: Option<Algorithm>,
    /// One on each disk. For a product code, each group's directories go together
    #[arg(value_name = "DIR", required = true)]
    pub directories: Vec<PathBuf>,
}

#[derive(Subcommand)]
pub(super) enum Key {
    /// List the slots, each of which holds one key. That takes no key
    List {
        /// Print them as JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        pool: KeyedPool,
    },
    /// Add a key. A pool that is not mounted takes one of the old ones for that
    Add {
        /// The new passphrase or key. Without it, the terminal is asked twice
        #[arg(long, value_name = "FILE")]
        new_key_file: Option<PathBuf>,
        #[command(flatten)]
        pool: KeyedPool,
    },
    /// Remove the key that is given, unless it is the last
    Remove {
        /// Remove the key in this slot instead
        #[arg(long, value_name = "NUMBER")]
        slot: Option<u64>,
        #[command(flatten)]
        pool: KeyedPool,
    },
}

#[derive(Args)]
pub(super) struct KeyedPool {
    /// A passphrase or key that the pool has. Where one is needed, the terminal is asked otherwise
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,
    /// The mountpoint, pool=NAME, or the members
    #[arg(value_name = "PATH", required = true)]
    pub paths: Vec<PathBuf>,
}

#[derive(Subcommand)]
pub(super) enum Snapshot {
    /// Take a snapshot of the whole pool, and return once it is durable
    Create {
        /// Where the pool is mounted
        mountpoint: PathBuf,
        /// It appears as .snapshots/NAME. The default is the date and time
        name: Option<OsString>,
    },
    /// List the snapshots, the oldest first
    List {
        /// Print them as JSON
        #[arg(long)]
        json: bool,
        /// Where the pool is mounted
        mountpoint: PathBuf,
    },
    /// Delete snapshots. Their space comes back in the background
    #[command(aliases = ["destroy", "remove"])]
    Delete {
        /// Only say how much space that would free
        #[arg(long)]
        dry_run: bool,
        /// Where the pool is mounted
        mountpoint: PathBuf,
        /// The snapshots. If one does not exist, none is deleted
        #[arg(value_name = "NAME", required = true)]
        names: Vec<OsString>,
    },
    /// Name what was added, removed, modified and renamed
    Diff {
        /// Print the changes as JSON
        #[arg(long)]
        json: bool,
        /// Where the pool is mounted
        mountpoint: PathBuf,
        /// A snapshot
        old: OsString,
        /// Another. The default is the pool as it is now
        new: Option<OsString>,
    },
    /// Make paths, or the whole pool, as a snapshot has them. What that replaces is kept in a new snapshot
    Restore {
        /// Where the pool is mounted
        mountpoint: PathBuf,
        /// The snapshot
        name: OsString,
        /// From the pool's root, or beginning with the mountpoint. With none, the whole pool
        #[arg(value_name = "PATH")]
        paths: Vec<OsString>,
    },
}

#[derive(Args)]
pub(super) struct Send {
    /// Send only the changes since this snapshot, which the receiver has
    #[arg(long, short_alias = 'i', value_name = "OLD")]
    pub from: Option<OsString>,
    /// Leave out what an interrupted receive has kept. `receive` and `status` print the token there
    #[arg(long, value_name = "TOKEN")]
    pub resume: Option<Token>,
    /// Where the pool is mounted
    pub mountpoint: PathBuf,
    /// The snapshot
    pub name: OsString,
}

#[derive(Args)]
#[command(override_usage = "xcodefs mount [-f] [-o OPTS] pool=NAME | DIR... MOUNTPOINT", after_help = super::options::HELP)]
pub(super) struct Mount {
    /// Stay in the foreground, and log to standard error
    #[arg(short, long)]
    pub foreground: bool,
    /// Options, separated by commas
    #[arg(short, value_name = "OPTS")]
    pub options: Vec<OsString>,
    /// The same as -o key_file=FILE
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,
    /// `pool=` and the pool's name or id, to have its members found on the local mounts. Or the members in any
    /// order, which can be joined with colons, or named by a quoted pattern that is watched for more. Then the
    /// mountpoint
    #[arg(value_name = "DIR", required = true, num_args = 1..)]
    pub paths: Vec<PathBuf>,
    /// Set when mount(8) runs this program.
    #[arg(skip)]
    pub helper: Option<Helper>,
}

#[derive(Clone, Default)]
pub(super) struct Helper {
    /// Ignore unknown options.
    pub sloppy: bool,
    /// Only check the arguments.
    pub fake: bool,
    pub namespace: Option<PathBuf>,
}

#[derive(Args)]
#[command(
    override_usage = "xcodefs status [--json | --prometheus | --watch] [--key-file FILE] [PATH | pool=NAME | DIR...]"
)]
pub(super) struct Status {
    /// Print the report as JSON
    #[arg(long, conflicts_with = "prometheus")]
    pub json: bool,
    /// Print metrics for node_exporter's textfile collector
    #[arg(long)]
    pub prometheus: bool,
    /// Show the report again every second, until interrupted
    #[arg(long, conflicts_with = "prometheus")]
    pub watch: bool,
    /// The passphrase or key of an encrypted pool that is not mounted. Without it, the terminal is asked
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,
    /// Any path in a mounted pool, pool=NAME, or the members. The default is every mounted pool
    #[arg(value_name = "PATH")]
    pub paths: Vec<PathBuf>,
}

#[derive(Args)]
pub(super) struct Scrub {
    /// Print the result as JSON
    #[arg(long)]
    pub json: bool,
    /// Start a pass, and do not wait for it
    #[arg(long, group = "action")]
    pub background: bool,
    /// Stop scrubbing until --resume or the next scrub command, also across mounts
    #[arg(long, group = "action")]
    pub pause: bool,
    /// Carry on from where it was paused
    #[arg(long, group = "action")]
    pub resume: bool,
    /// Where the pool is mounted
    pub mountpoint: PathBuf,
}

/// Mount an xcodefs pool, for mount(8)
#[derive(Parser)]
#[command(name = "mount.xcodefs", version, after_help = super::options::HELP)]
pub(super) struct HelperCall {
    /// pool=NAME, or the members joined with colons, or a pattern
    source: PathBuf,
    /// Where to mount the pool
    mountpoint: PathBuf,
    /// Options, separated by commas
    #[arg(short, value_name = "OPTS")]
    options: Vec<OsString>,
    /// Ignore unknown options
    #[arg(short)]
    sloppy: bool,
    /// Check the arguments, and mount nothing
    #[arg(short)]
    fake: bool,
    /// Mount in this mount namespace
    #[arg(short = 'N', value_name = "FILE")]
    namespace: Option<PathBuf>,
    #[arg(short, hide = true)]
    no_mtab: bool,
    #[arg(short, hide = true)]
    verbose: bool,
    #[arg(short, hide = true)]
    type_name: Option<OsString>,
}

/// Unmount an xcodefs pool and wait for its last commit, for umount(8)
#[derive(Parser)]
#[command(name = "umount.xcodefs", version)]
pub(super) struct UnmountHelperCall {
    /// Where the pool is mounted
    pub mountpoint: PathBuf,
    /// Cut off the daemon, and do not wait for it
    #[arg(short)]
    pub force: bool,
    /// Take the mount away even if it is in use
    #[arg(short)]
    pub lazy: bool,
    /// If it is in use, remount it read-only
    #[arg(short)]
    pub read_only: bool,
    /// Unmount in this mount namespace
    #[arg(short = 'N', value_name = "FILE")]
    pub namespace: Option<PathBuf>,
    #[arg(short, hide = true)]
    pub no_mtab: bool,
    #[arg(short, hide = true)]
    pub verbose: bool,
    #[arg(short, hide = true)]
    type_name: Option<OsString>,
}

/// Exits on wrong usage, and after `--help`.
pub(super) fn parse(arguments: Vec<OsString>) -> Command {
    let name = arguments.first().and_then(|path| Path::new(path).file_name()).unwrap_or_default().as_bytes();
    if name.starts_with(b"umount.") {
        return Command::UnmountHelper(UnmountHelperCall::parse_from(arguments));
    }
    // mount.fuse runs the program under its own name, with the source in place of a command.
    let is_source = |word: &[u8]| {
        !word.starts_with(b"-")
            && (word.contains(&b'/')
                || word.starts_with(super::search::PREFIX.as_bytes())
                || word == SUBTYPE.as_bytes())
    };
    if !(name.starts_with(b"mount.") || arguments.len() > 2 && is_source(arguments[1].as_bytes())) {
        return Program::parse_from(arguments).command;
    }
    let HelperCall { source, mountpoint, options, sloppy, fake, namespace, .. } = HelperCall::parse_from(arguments);
    Command::Mount(Mount {
        key_file: None,
        foreground: false,
        options,
        paths: vec![source, mountpoint],
        helper: Some(Helper { sloppy, fake, namespace }),
    })
}
