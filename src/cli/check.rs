//! `check`: every invariant of the metadata, and a scrub that repairs nothing.

use std::path::PathBuf;

use super::{Exit, Outcome, jobs, offline, say, say_json, status};
use crate::control::{Report, State};
use crate::maintenance::Maintenance;
use crate::text;

pub(super) fn run(directories: &[PathBuf], json: bool) -> Outcome {
    let (fs, _) = offline::open_unmounted(directories)?;
    let problems = jobs::spinning("checking the metadata", || fs.verify());
    let maintenance = Maintenance::new(fs.clone(), None);
    let bar = jobs::progress_bar("check", fs.usage().unwrap_or_default().stored_bytes);
    maintenance.restart_scrub()?;
    while maintenance.keep()? {
        maintenance.scrub_record().running.inspect(|pass| bar.set_position(pass.data_bytes));
    }
    drop(bar);
    let mut report = Report::new(&maintenance, None);
    report.complete(&fs);
    fs.pool.release();
    let found = report.last_scrub.take().unwrap_or_default();
    report.metadata_damaged |= !problems.is_empty();
    report.state = match report.state {
        _ if report.metadata_damaged => State::Damaged,
        State::Healthy if found.corrupt > 0 => State::Degraded,
        state => state,
    };
    report.advise();
    if json {
        let mut value = serde_json::to_value(&report)?;
        let counts =
            [("bytes_checked", found.bytes_checked), ("corrupt", found.corrupt), ("unrepairable", found.unrepairable)];
        counts.into_iter().for_each(|(name, count)| value[name] = count.into());
        value["problems"] = problems.into();
        say_json(&value)?;
    } else {
        say(format!(
            "Checked {}: {} corrupt, {} unrepairable.",
            text::size(found.bytes_checked),
            found.corrupt,
            found.unrepairable
        ))?;
        problems.iter().try_for_each(|problem| say(format!("Inconsistent: {problem}.")))?;
        say([status::verdict(&report), status::damaged_files(&report)].concat().join("\n"))?;
    }
    Ok(Exit::from(report.state))
}
