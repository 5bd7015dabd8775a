//! `check`: every invariant of the metadata, and a scrub that repairs nothing.

use std::path::{Path, PathBuf};

use super::{Exit, Outcome, display, progress, say, say_json, unmounted};
use crate::control::{Report, State};
use crate::maintenance::Maintenance;
use crate::step::Step;
use crate::text;

pub(super) fn run(directories: &[PathBuf], key_file: Option<&Path>, json: bool) -> Outcome {
    let (fs, _) = unmounted::open_unmounted(directories, key_file)?;
    let problems = progress::spinning("checking the metadata", || fs.check_consistency());
    let maintenance = Maintenance::new(fs.clone(), None);
    let bar = progress::progress_bar("check", fs.usage().unwrap_or_default().stored_bytes);
    maintenance.restart_scrub()?;
    while maintenance.run_next_job()? == Step::More {
        if let Some(pass) = maintenance.scrub_record().running {
            bar.set_position(pass.data_bytes);
        }
    }
    drop(bar);
    let mut report = Report::new(&maintenance, None);
    report.complete(&fs);
    fs.release();
    let found = report.last_scrub.take().unwrap_or_default();
    report.metadata_damaged |= !problems.is_empty();
    if report.metadata_damaged {
        report.state = State::Damaged;
    } else if found.corrupt > 0 {
        report.state = report.state.max(State::Degraded);
    }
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
        say(display::summary(&report))?;
    }
    Ok(Exit::from(report.state))
}
