//! The options of `mount -o`.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use crate::fs::{DEFAULT_SNAPSHOT_DIRECTORY, check_name};
use crate::fuse::KernelOptions;
use crate::maintenance::DEFAULT_SCRUB_INTERVAL;
use crate::pool::PoolOptions;
use crate::text;
use crate::tuning::Tuning;

pub(super) const HELP: &str = "Mount options:
  ro                       write nothing, not even repairs
  allow_other, allow_root  let others in, subject to permissions
  scrub_interval=DURATION  as in 90s, 12h, 30d or off [30d]
  probe_interval=DURATION  read from idle disks, to find a dead one; or off [12h]
  spare_after=DURATION     then a spare replaces a failed member; or off [1h]
  rebuild_share=PERCENT    of a busy disk's time for a rebuild, 1 to 99 [50]
  scrub_share=PERCENT      likewise for scrub, and for moving data [15]
  io_timeout=SECONDS       give up a silent member after this [30]
  cache=SIZE               memory for metadata and read-ahead [64M]
  key_file=FILE            the key of an encrypted pool; otherwise it is asked for
  encrypted                refuse a pool that is not, as key_file does
  on_event=PROGRAM         run it when something happens to the pool
  wait=SECONDS             for the first member [0; from mount(8), 10]
  rebuild=columns|cells    cells reads less, but seeks more [columns]
  snapdir=NAME             where the root shows the snapshots [.snapshots]
  syncfs                   make sync and umount wait for the disks; root only
  dirsync                  make each change of names or attributes durable
  sync                     and each write too
  remount                  change ro, rw, sync or the flags below
  dev, suid, noexec, nosymfollow, silent, context=LABEL
                           as in mount(8)
  defaults, nofail, noatime, _netdev, x-* and the like are accepted.

In /etc/fstab:
  pool=tank  /pool  xcodefs  allow_other,syncfs,nofail  0 0

For the service xcodefs@NAME, in /etc/xcodefs/NAME.conf:
  MEMBERS=pool=tank
  MOUNTPOINT=/pool
  OPTIONS=allow_other,syncfs";

/// They concern mount(8) or systemd, or they describe what is always so.
const WITHOUT_EFFECT: [&str; 29] = [
    "defaults",
    "auto",
    "noauto",
    "nofail",
    "_netdev",
    "user",
    "users",
    "nouser",
    "owner",
    "group",
    "atime",
    "noatime",
    "relatime",
    "norelatime",
    "strictatime",
    "nostrictatime",
    "diratime",
    "nodiratime",
    "lazytime",
    "nolazytime",
    "default_permissions",
    "acl",
    "user_xattr",
    "nonempty",
    "comment",
    "iversion",
    "noiversion",
    "nomand",
    "seclabel",
];
/// The kernel shows them, so mount(8) passes them on for a remount.
const OF_THE_KERNEL: [&str; 3] = ["user_id", "group_id", "blksize"];
const CACHE_BYTES: std::ops::RangeInclusive<u64> = 1 << 20..=1 << 40;
const MAX_DURATION: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

#[derive(Clone)]
pub(super) struct Options {
    pub kernel: KernelOptions,
    pub pool: PoolOptions,
    pub tuning: Tuning,
    pub scrub_interval: Option<Duration>,
    pub on_event: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    pub must_be_encrypted: bool,
    pub wait: Option<Duration>,
    pub snapshot_directory: Vec<u8>,
    pub remount: bool,
    /// The names of the options that were given.
    given: BTreeSet<String>,
}

/// Whether an option's name is one of ours.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Name {
    Known,
    Unknown,
}

/// Splits at commas, but for those inside double quotes, which are dropped.
fn split(list: &[u8]) -> Vec<Vec<u8>> {
    let mut is_quoted = false;
    let words = list.split(|&byte| {
        is_quoted ^= byte == b'"';
        byte == b',' && !is_quoted
    });
    words.map(|word| word.trim_ascii().iter().copied().filter(|&byte| byte != b'"').collect()).collect()
}

fn words(lists: &[OsString]) -> impl Iterator<Item = Vec<u8>> {
    lists.iter().flat_map(|list| split(list.as_bytes())).filter(|word| !word.is_empty())
}

/// `suid` and `dev`, each if `lists` turn it on and do not turn it off again.
pub(super) fn privileges_in(lists: &[OsString]) -> Vec<OsString> {
    let is_on = |name: &&str| {
        let is_about = |word: &Vec<u8>| word.strip_prefix(b"no").unwrap_or(word) == name.as_bytes();
        words(lists).filter(is_about).last().is_some_and(|word| word == name.as_bytes())
    };
    ["suid", "dev"].into_iter().filter(is_on).map(OsString::from).collect()
}

/// A bare number is seconds.
fn duration(value: &str) -> Option<Duration> {
    let seconds = value.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    // In humantime a capital M is a month.
    seconds
        .or_else(|| humantime::parse_duration(&value.to_lowercase()).ok())
        .filter(|&duration| duration <= MAX_DURATION)
}

/// It needs a unit, since `7` could be meant as days.
fn interval(value: &str) -> Result<Option<Duration>, &'static str> {
    if value == "off" {
        return Ok(None);
    }
    let interval = duration(value).filter(|interval| interval.as_secs() >= 1 && value.ends_with(char::is_alphabetic));
    interval.map(Some).ok_or("a duration such as 90s, 12h or 30d, or off")
}

fn percentage(value: &str) -> Result<u32, &'static str> {
    let percent = value.strip_suffix('%').unwrap_or(value).trim_end().parse().ok();
    percent.filter(|percent| (1..100).contains(percent)).ok_or("a percentage from 1 to 99")
}

/// As in `64M`, `64MB` or `64MiB`, which are all the same.
fn size(value: &str) -> Option<u64> {
    let value = value.to_lowercase();
    let number = value.trim_end_matches('b').trim_end_matches('i');
    let binary = if number.ends_with(['k', 'm', 'g', 't']) { format!("{number}ib") } else { number.to_owned() };
    binary.parse::<bytesize::ByteSize>().ok().map(|size| size.as_u64())
}

impl Options {
    pub fn parse(lists: &[OsString], sloppy: bool) -> Result<Options, String> {
        let mut options = Options {
            kernel: KernelOptions::default(),
            pool: PoolOptions::default(),
            tuning: Tuning::default(),
            scrub_interval: Some(DEFAULT_SCRUB_INTERVAL),
            on_event: None,
            key_file: None,
            must_be_encrypted: false,
            wait: None,
            snapshot_directory: DEFAULT_SNAPSHOT_DIRECTORY.to_vec(),
            remount: words(lists).any(|word| word.eq_ignore_ascii_case(b"remount")),
            given: BTreeSet::new(),
        };
        for word in words(lists) {
            if options.apply(&word)? == Name::Unknown && !sloppy {
                return Err(format!(
                    "unknown mount option {}: `xcodefs mount --help` lists the options",
                    text::bytes(&word)
                ));
            }
        }
        options.pool.read_only = options.kernel.read_only;
        Ok(options)
    }

    /// Takes one option, with or without a value.
    fn apply(&mut self, word: &[u8]) -> Result<Name, String> {
        let mut parts = word.splitn(2, |&byte| byte == b'=').map(<[u8]>::trim_ascii);
        let name = text::bytes(parts.next().unwrap_or_default()).to_lowercase();
        let value = parts.next();
        self.given.insert(name.clone());
        let has_no_effect = name.starts_with("x-")
            || WITHOUT_EFFECT.contains(&&*name)
            || self.remount && OF_THE_KERNEL.contains(&&*name);
        // `remount` has been looked for beforehand.
        if has_no_effect || name == "remount" && value.is_none() {
            return Ok(Name::Known);
        }
        if let Some(value) = value {
            return self
                .set_value(&name, value)
                .map_err(|expected| format!("mount option {}: expected {expected}", text::bytes(word)));
        }
        let takes_a_value = self.clone().set_value(&name, b"") != Ok(Name::Unknown);
        if takes_a_value {
            return Err(format!("mount option {name} needs a value, as in {name}=..."));
        }
        Ok(self.set_flag(&name))
    }

    /// What a remount cannot change, in a form that is only for comparing.
    pub fn settings(&self) -> BTreeMap<String, String> {
        let settings: [(&str, &dyn std::fmt::Debug); 14] = [
            ("allow_other", &self.kernel.allow_other),
            ("allow_root", &self.kernel.allow_root),
            ("cache", &self.tuning.cache_bytes),
            ("dirsync", &self.kernel.dirsync),
            ("io_timeout", &self.pool.io_timeout),
            ("on_event", &self.on_event),
            ("probe_interval", &self.pool.probe_interval),
            ("rebuild", &self.tuning.rebuild_fewest_reads),
            ("rebuild_share", &self.pool.shares.rebuild),
            ("scrub_interval", &self.scrub_interval),
            ("scrub_share", &self.pool.shares.background),
            ("snapdir", &format_args!("{}", text::bytes(&self.snapshot_directory))),
            ("spare_after", &self.pool.spare_after),
            ("syncfs", &self.kernel.syncfs),
        ];
        settings.into_iter().map(|(name, value)| (name.into(), format!("{value:?}"))).collect()
    }

    pub fn lets_users_unmount(&self) -> bool {
        ["user", "users", "owner", "group"].iter().any(|name| self.given.contains(*name))
    }

    pub fn given_settings(&self) -> impl Iterator<Item = (String, String)> {
        self.settings().into_iter().filter(|(name, _)| self.given.contains(name))
    }

    fn set_flag(&mut self, name: &str) -> Name {
        let kernel = &mut self.kernel;
        let (flag, value) = match name {
            "ro" | "rw" => (&mut kernel.read_only, name == "ro"),
            "dev" | "nodev" => (&mut kernel.dev, name == "dev"),
            "suid" | "nosuid" => (&mut kernel.suid, name == "suid"),
            "noexec" | "exec" => (&mut kernel.noexec, name == "noexec"),
            "sync" | "async" => (&mut kernel.sync, name == "sync"),
            "nosymfollow" | "symfollow" => (&mut kernel.nosymfollow, name == "nosymfollow"),
            "silent" | "loud" => (&mut kernel.silent, name == "silent"),
            "encrypted" => (&mut self.must_be_encrypted, true),
            "syncfs" => (&mut kernel.syncfs, true),
            "dirsync" => (&mut kernel.dirsync, true),
            "allow_other" => (&mut kernel.allow_other, true),
            "allow_root" => (&mut kernel.allow_root, true),
            _ => return Name::Unknown,
        };
        *flag = value;
        Name::Known
    }

    /// The error says what was expected.
    fn set_value(&mut self, name: &str, bytes: &[u8]) -> Result<Name, &'static str> {
        let value = &*text::bytes(bytes).to_lowercase();
        let at_least = |least: Duration| duration(value).filter(|&duration| duration >= least);
        match name {
            "scrub_interval" => self.scrub_interval = interval(value)?,
            "probe_interval" => self.pool.probe_interval = interval(value)?,
            "spare_after" => self.pool.spare_after = interval(value)?,
            "rebuild_share" => self.pool.shares.rebuild = percentage(value)?,
            "scrub_share" => self.pool.shares.background = percentage(value)?,
            "io_timeout" => {
                self.pool.io_timeout = at_least(Duration::from_millis(100)).ok_or("a positive number of seconds")?
            }
            "wait" => self.wait = Some(duration(value).ok_or("a number of seconds")?),
            "cache" => {
                self.tuning.cache_bytes =
                    size(value).filter(|bytes| CACHE_BYTES.contains(bytes)).ok_or("a size from 1M to 1T")? / 2
            }
            "rebuild" if value == "cells" || value == "columns" => self.tuning.rebuild_fewest_reads = value == "cells",
            "rebuild" => return Err("columns or cells"),
            "on_event" => {
                self.on_event =
                    Some(std::path::absolute(OsStr::from_bytes(bytes)).map_err(|_| "the path of a program")?)
            }
            "key_file" => {
                self.key_file = Some(std::path::absolute(OsStr::from_bytes(bytes)).map_err(|_| "the path of a file")?)
            }
            "snapdir" if check_name(bytes).is_ok() => self.snapshot_directory = bytes.to_vec(),
            "snapdir" => return Err("a name of 1 to 255 bytes, without a slash"),
            "fsname" if !bytes.is_empty() => self.kernel.source = text::bytes(bytes),
            "context" | "fscontext" | "defcontext" | "rootcontext" => {
                let label = str::from_utf8(bytes).ok().filter(|label| !label.is_empty()).ok_or("an SELinux label")?;
                self.kernel.labels.push(format!("{name}=\"{label}\""));
            }
            "subtype" if value == crate::fuse::SUBTYPE => {}
            _ => return Ok(Name::Unknown),
        }
        Ok(Name::Known)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(list: &str) -> Result<Options, String> {
        Options::parse(&[list.into()], false)
    }

    #[test]
    fn an_fstab_line_is_understood() {
        let options = parse(
            r#"defaults,ro,nofail, x-systemd.after="a,b",_netdev,Scrub_Interval = 12H,cache=64M,io_timeout=2.5,"#,
        )
        .unwrap();
        assert!(options.pool.read_only);
        assert_eq!(options.scrub_interval, Some(Duration::from_secs(12 * 3600)));
        assert_eq!((options.tuning.cache_bytes, options.pool.io_timeout), (32 << 20, Duration::from_millis(2500)));
    }

    #[test]
    fn probes_and_shares_can_be_set() {
        let pool = parse("probe_interval=OFF,rebuild_share=80%,scrub_share= 5").unwrap().pool;
        assert_eq!((pool.probe_interval, pool.shares.rebuild, pool.shares.background), (None, 80, 5));
        assert_eq!(parse("probe_interval=2h").unwrap().pool.probe_interval, Some(Duration::from_secs(7200)));
    }

    /// A remount compares these with what a daemon of an earlier release sends.
    #[test]
    fn the_settings_keep_their_form() {
        let settings =
            parse("allow_other,cache=64M,io_timeout=2.5,on_event=/bin/true,probe_interval=off").unwrap().settings();
        let pairs: Vec<String> = settings.iter().map(|(name, value)| format!("{name}={value}")).collect();
        assert_eq!(
            pairs.join(" "),
            "allow_other=true allow_root=false cache=33554432 dirsync=false io_timeout=2.5s \
             on_event=Some(\"/bin/true\") probe_interval=None rebuild=false rebuild_share=50 \
             scrub_interval=Some(2592000s) scrub_share=15 \
             snapdir=.snapshots spare_after=Some(3600s) syncfs=false"
        );
    }

    #[test]
    fn a_label_keeps_its_case_and_its_commas() {
        assert_eq!(parse(r#"context="u:r:T:s0:c1,c2",ro"#).unwrap().kernel.labels, [r#"context="u:r:T:s0:c1,c2""#]);
    }

    #[test]
    fn only_privileges_that_are_asked_for_last_count() {
        assert_eq!(privileges_in(&["defaults,nodev,suid,_netdev".into(), "dev,nosuid".into()]), ["dev"]);
    }

    #[test]
    fn a_wrong_option_is_named() {
        for word in [
            "frobnicate",
            "ro=1",
            "user_id=0",
            "context=",
            "cache=1",
            "cache",
            "io_timeout=0",
            "io_timeout=-1",
            "scrub_interval=soon",
            "scrub_interval=7",
            "probe_interval=0s",
            "spare_after=5",
            "rebuild_share=100",
            "rebuild_share=0.5",
            "scrub_share=0",
            "on_event=",
            "wait=1e30",
        ] {
            let error = parse(&format!("ro,{word}")).err().unwrap();
            assert!(error.contains(word), "{error}");
        }
    }
}
