//! `status`: fetches a report from the daemon, or from the members of a pool that is not mounted.

use std::time::Duration;

use console::Term;

use super::offline::{self, Opened};
use super::paths::Sources;
use super::waiting;
use super::{Exit, Failure, Outcome, args, display, prometheus, say, say_json};
use crate::control::{Client, Report, Request, mounts};
use crate::fs::Fs;
use crate::maintenance::{DEFAULT_SCRUB_INTERVAL, Maintenance};
use crate::text;
use crate::tuning::Tuning;

pub(super) fn run(arguments: &args::Status) -> Outcome {
    loop {
        let report = fetch(arguments)?;
        match arguments {
            args::Status { json: true, watch: true, .. } => say(serde_json::to_string(&report)?)?,
            args::Status { json: true, .. } => say_json(&report)?,
            args::Status { prometheus: true, .. } => say(prometheus::render(&report))?,
            args::Status { watch: true, .. } => {
                if Term::stdout().is_term() {
                    Term::stdout().clear_screen()?;
                }
                // Unlike `say`, this fails when the reader has gone.
                Term::stdout().write_line(&(display::render(&report) + "\n"))?;
            }
            _ => say(display::render(&report))?,
        }
        if !arguments.watch {
            // Metrics are wanted most when the pool is unwell, and must not stop the script that collects them.
            return Ok(if arguments.prometheus { Exit::Done } else { Exit::from(report.state) });
        }
        std::thread::sleep(Duration::from_secs(1));
    }
}

fn fetch(arguments: &args::Status) -> Result<Report, Failure> {
    let paths = &arguments.paths[..];
    let ask = |client: Client| {
        // A probe wakes the disks, so it is left out of what is run again and again. An older daemon refuses it.
        if !arguments.watch && !arguments.prometheus {
            let _ = client.ask(&Request::Probe);
        }
        let report = client.status()?;
        Ok(if arguments.json { client.complete(report)? } else { report })
    };
    if let [path] = paths
        && mounts::around(path)
            .is_some_and(|mount| mount.entry.path == mounts::resolve(path) || !path.join(crate::disk::LABEL).exists())
    {
        return ask(waiting::connect(path)?);
    }
    let pool = match offline::open_pool(&Sources::parse(paths)?.expand()?, &offline::read_only()) {
        Ok(Opened::Mounted(client)) => return ask(client),
        Ok(Opened::Pool(pool)) => pool,
        Err(crate::pool::PoolError::NoMembers(_)) if paths.len() == 1 => {
            return Err(Failure::new(format!(
                "no pool is mounted at {}, and it is no member of one",
                text::path(&paths[0])
            )));
        }
        Err(error) => return Err(error.into()),
    };
    let fs = Fs::open(pool, Tuning::default())?;
    let mut report = Report::new(&Maintenance::new(fs.clone(), Some(DEFAULT_SCRUB_INTERVAL)), None);
    if arguments.json {
        report.complete(&fs);
    }
    fs.release();
    Ok(report)
}
