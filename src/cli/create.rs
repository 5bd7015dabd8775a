//! `create`.

use std::path::PathBuf;
use std::sync::Arc;

use super::paths::{self, Sources};
use super::{Exit, Failure, Outcome, say, search};
use crate::disk::RealHost;
use crate::fs::{Caller, Fs};
use crate::pool::{Feature, Pool, PoolError, PoolName};
use crate::text;
use crate::tuning::Tuning;

pub(super) fn new_code_warning(code: &str) -> String {
    format!("releases that do not know {code} will refuse this pool")
}

pub(super) fn run(name: Option<&str>, code: &str, directories: &[PathBuf]) -> Outcome {
    name.map_or(Ok(()), PoolName::check).map_err(Failure::usage)?;
    let paths = Sources::parse(directories)?.expand()?;
    let pool = Pool::create(Arc::new(RealHost), &paths, code).map_err(|error| match error {
        PoolError::MemberCount(_) | PoolError::Code(crate::code::CodeError::Unknown(_)) => {
            Failure::usage(error.to_string())
        }
        other => other.into(),
    })?;
    name.into_iter().for_each(|name| pool.set_name(PoolName::default().changed_to(name)));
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
    if Feature::of_code(&roster.code).is_some() {
        log::warn!("{}", new_code_warning(&roster.code));
    }
    let mut words: Vec<String> = directories
        .iter()
        .map(|path| Ok(text::shell_word(&text::path(&paths::absolute(path)?))))
        .collect::<Result<_, Failure>>()?;
    if let Some(name) = name {
        let id = pool.id().to_string();
        let word = if search::warn_of_namesakes(name, &id) { &id } else { name };
        match paths.iter().find(|path| !search::would_find(path)) {
            Some(path) => log::warn!("{}", search::out_of_reach(path)),
            None => words = vec![format!("{}{word}", search::PREFIX)],
        }
    }
    say(format!("To mount it, run: xcodefs mount {} MOUNTPOINT", words.join(" ")))?;
    Ok(Exit::Done)
}
