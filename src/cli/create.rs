//! `create`.

use std::path::PathBuf;
use std::sync::Arc;

use super::paths::{self, Sources};
use super::{Exit, Failure, Outcome, args, say, search, secrets};
use crate::codec::{Algorithm, Compression, Cost, NewSlot, SystemEntropy};
use crate::disk::{Host, RealHost};
use crate::fs::{Caller, Fs};
use crate::pool::{Feature, Pool, PoolError, PoolName};
use crate::text;
use crate::tuning::Tuning;

pub(super) fn new_code_warning(code: &str) -> String {
    format!("releases that do not know {code} will refuse this pool")
}

fn failure(error: PoolError) -> Failure {
    match error {
        PoolError::MemberCount(_) | PoolError::Code(crate::code::CodeError::Unknown(_)) => {
            Failure::usage(error.to_string())
        }
        other => other.into(),
    }
}

/// `None` for a pool that is not to be encrypted. It comes before anything is written, since the user may give up.
fn first_slot(arguments: &args::Create, paths: &[PathBuf]) -> Result<Option<NewSlot>, Failure> {
    if !arguments.encrypt && arguments.key_file.is_none() {
        return Ok(None);
    }
    Pool::check_creatable(&(Arc::new(RealHost) as Arc<dyn Host>), paths, &arguments.code).map_err(failure)?;
    if let Some(file) = &arguments.key_file
        && let Some(member) = paths.iter().find(|member| secrets::is_on_filesystem_of(file, member))
    {
        log::warn!("the key file is on the disk of {}, and would be stolen or lost with it", text::path(member));
    }
    let passphrase = secrets::new_passphrase(arguments.key_file.as_deref(), "--key-file")?;
    Ok(Some(NewSlot::new(&passphrase, Cost::USUAL, &SystemEntropy)?))
}

pub(super) fn run(arguments: &args::Create) -> Outcome {
    let args::Create { name, code, compression, directories, .. } = arguments;
    let name = name.as_deref();
    name.map_or(Ok(()), PoolName::check).map_err(Failure::usage)?;
    let paths = Sources::parse(directories)?.expand()?;
    let slot = first_slot(arguments, &paths)?;
    let pool = Pool::create(Arc::new(RealHost), &paths, code).map_err(failure)?;
    name.into_iter().for_each(|name| pool.set_name(PoolName::default().changed_to(name)));
    slot.into_iter().for_each(|slot| pool.encrypt(arguments.cipher.unwrap_or_else(Algorithm::fastest_here), slot));
    let owner = Caller { uid: rustix::process::geteuid().as_raw(), gid: rustix::process::getegid().as_raw() };
    Fs::format(pool.clone(), Tuning::default(), owner, *compression).inspect_err(|_| pool.undo_create())?;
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
    if let Some(cipher) = pool.cipher() {
        say(format!(
            "It is encrypted with {}. A lost key cannot be recovered, and neither can the files then: keep a copy of it \
             away from these disks.",
            cipher.algorithm().name()
        ))?;
        log::warn!("{}", new_code_warning("encryption"));
    } else if *compression != Compression::Off {
        log::warn!("{}", new_code_warning("compression"));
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
    if let Some(path) = arguments.key_file.as_ref().filter(|path| path.is_file() && !path.starts_with("/dev")) {
        words.insert(
            0,
            format!("-o {}", text::shell_word(&format!("key_file={}", text::path(&paths::absolute(path)?)))),
        );
    }
    say(format!("To mount it, run: xcodefs mount {} MOUNTPOINT", words.join(" ")))?;
    Ok(Exit::Done)
}
