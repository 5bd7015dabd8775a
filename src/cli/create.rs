//! `create`.

use std::path::PathBuf;
use std::sync::Arc;

use super::paths::{self, Sources};
use super::{Exit, Failure, Outcome, say};
use crate::disk::RealHost;
use crate::fs::{Caller, Fs};
use crate::pool::{Pool, PoolError};
use crate::text;
use crate::tuning::Tuning;

pub(super) fn run(code: &str, directories: &[PathBuf]) -> Outcome {
    let paths = Sources::parse(directories)?.expand()?;
    let pool = Pool::create(Arc::new(RealHost), &paths, code).map_err(|error| match error {
        PoolError::MemberCount(_) | PoolError::Code(crate::code::CodeError::Unknown(_)) => {
            Failure::usage(error.to_string())
        }
        other => other.into(),
    })?;
    let owner = Caller { uid: rustix::process::geteuid().as_raw(), gid: rustix::process::getegid().as_raw() };
    Fs::format(pool.clone(), Tuning::default(), owner).inspect_err(|_| pool.undo_create())?;
    for names in pool.shared_devices() {
        log::warn!(
            "{} share one device, and would be lost together: put each member on its own disk",
            names.join(", ")
        );
    }
    let roster = pool.roster();
    pool.release();
    say(format!(
        "Created pool {}: {} members, {}, survives any {} losses.",
        pool.id(),
        paths.len(),
        roster.code,
        roster.tolerance()
    ))?;
    let words: Vec<String> = directories
        .iter()
        .map(|path| Ok(text::shell_word(&text::path(&paths::absolute(path)?))))
        .collect::<Result<_, Failure>>()?;
    say(format!("To mount it, run: xcodefs mount {} MOUNTPOINT", words.join(" ")))?;
    Ok(Exit::Done)
}
