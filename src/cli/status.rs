//! `status`: fetches a report from the daemon, or from the members of a pool that is not mounted.

use std::path::PathBuf;
use std::time::Duration;

use console::Term;
use serde_json::json;

use super::paths::{self, Sources};
use super::secrets::KeySource;
use super::unmounted::{self, Opened};
use super::{Exit, Failure, Outcome, args, display, prometheus, say, search, waiting};
use crate::control::{Client, ClientError, Report, Request, mounts};
use crate::fs::Fs;
use crate::maintenance::{DEFAULT_SCRUB_INTERVAL, Maintenance};
use crate::pool::{PoolError, SpareDepth};
use crate::text;
use crate::tuning::Tuning;

pub(super) fn run(arguments: &args::Status) -> Outcome {
    let key = KeySource::new(arguments.key_file.as_deref());
    loop {
        let (reports, exit) = match &arguments.paths[..] {
            [] => fetch_all(arguments),
            paths => (vec![fetch(paths, arguments, &key)?], Exit::Done),
        };
        let output = render(&reports, arguments)?;
        if !arguments.watch {
            say(output)?;
            // Metrics are wanted most when the pool is unwell, and must not stop the script that collects them.
            let states = reports.iter().filter(|_| !arguments.prometheus).map(|report| Exit::from(report.state));
            return Ok(states.fold(exit, Exit::max));
        }
        if arguments.json {
            say(output)?;
        } else {
            if Term::stdout().is_term() {
                Term::stdout().clear_screen()?;
            }
            // Unlike `say`, this fails when the reader has gone.
            Term::stdout().write_line(&(output + "\n"))?;
        }
        std::thread::sleep(Duration::from_secs(1));
    }
}

fn render(reports: &[Report], arguments: &args::Status) -> serde_json::Result<String> {
    fn to_json(value: &impl serde::Serialize, is_one_line: bool) -> serde_json::Result<String> {
        if is_one_line { serde_json::to_string(value) } else { serde_json::to_string_pretty(value) }
    }
    Ok(match (arguments, reports) {
        (args::Status { json: true, .. }, [report]) if !arguments.paths.is_empty() => to_json(report, arguments.watch)?,
        (args::Status { json: true, .. }, _) => to_json(&json!({"pools": reports}), arguments.watch)?,
        (args::Status { prometheus: true, .. }, _) => prometheus::render(reports),
        (_, []) => "There is no mounted pool to show. `xcodefs list` shows those that are not mounted too.".into(),
        _ => reports.iter().map(display::render).collect::<Vec<_>>().join("\n\n"),
    })
}

fn ask(client: &Client, arguments: &args::Status) -> Result<Report, ClientError> {
    // A probe wakes the disks, so it is left out of what is run again and again. An older daemon refuses it.
    if !arguments.watch && !arguments.prometheus {
        let _ = client.ask(&Request::Probe);
    }
    let report = client.status()?;
    if arguments.json { client.complete(report) } else { Ok(report) }
}

/// A pool that cannot be asked hides none of the others. It makes the command fail, but another user's does so only if
/// there is no other to show.
fn fetch_all(arguments: &args::Status) -> (Vec<Report>, Exit) {
    let mut reports = Vec::new();
    let mut exit = Exit::Done;
    let mounts = mounts::all();
    for mount in &mounts {
        match waiting::connect_to(mount).and_then(|client| ask(&client, arguments)) {
            Ok(report) => reports.push(report),
            Err(error @ ClientError::NotOwner(..)) => log::warn!("{error}"),
            Err(error) => {
                log::error!("{error}");
                exit = Exit::Failed;
            }
        }
    }
    let sees_none = reports.is_empty() && !mounts.is_empty();
    (reports, if sees_none { Exit::Failed } else { exit })
}

fn fetch(paths: &[PathBuf], arguments: &args::Status, key: &KeySource) -> Result<Report, Failure> {
    let sources = Sources::parse(paths)?;
    if let [path] = paths
        && !sources.is_search()
        && let Some(mount) = mounts::around(path)
    {
        // Inside a pool, a directory can be a member of another.
        let own = path.clone();
        let inside =
            move || own.symlink_metadata().map(|_| own.join(crate::disk::LABEL).is_file() && own.join("meta").is_dir());
        match (mount.entry.path != mounts::resolve(path)).then(|| paths::within_time(inside)).flatten() {
            Some(Err(error)) if error.kind() == std::io::ErrorKind::NotFound => {
                return Err(Failure::new(format!("{}: {error}", text::path(path))));
            }
            Some(Ok(true)) => {}
            _ => return Ok(ask(&waiting::connect_to(&mount)?, arguments)?),
        }
    }
    let pool = match unmounted::open_pool(&sources.expand()?, &unmounted::read_only()) {
        Ok(Opened::Mounted(client)) => return Ok(ask(&client, arguments)?),
        Ok(Opened::Pool(pool)) => pool,
        Err(PoolError::NoMembers(_)) if paths.len() == 1 && !sources.is_search() => {
            let name = text::path(&paths[0]);
            let hint =
                if name.contains('/') { String::new() } else { format!(". For a name, use {}{name}", search::PREFIX) };
            return Err(Failure::new(format!("no pool is mounted at {name}, and it is no member of one{hint}")));
        }
        Err(error) => return Err(error.into()),
    };
    // Directories that have left a pool are not locked by its daemon, and show an old state.
    let mounted = Client::for_pool(&pool.id().to_string()).filter(|client| !client.identity.is_exiting);
    if let Some(client) = &mounted {
        log::warn!(
            "this pool is mounted at {}, without these directories: what follows may be out of date",
            client.identity.mountpoint
        );
    }
    key.unlock(&pool)?;
    let fs = Fs::open(pool, Tuning::default())?;
    let maintenance = Maintenance::new(fs.clone(), Some(DEFAULT_SCRUB_INTERVAL));
    maintenance.check_spares(if arguments.watch || arguments.prometheus { SpareDepth::Look } else { SpareDepth::Try });
    let mut report = Report::new(&maintenance, None);
    if arguments.json {
        report.complete(&fs);
    }
    if let Some(client) = mounted {
        report.action = Some("These directories are no part of the mounted pool. For its state, run:".into());
        report.commands = vec![format!("xcodefs status {}", text::shell_word(&client.identity.mountpoint))];
    }
    fs.release();
    Ok(report)
}
