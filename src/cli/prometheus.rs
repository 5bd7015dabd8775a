//! Reports in Prometheus's text format.

use super::format::json_name;
use crate::control::{MemberReport, MemberState, Report, SpareReport, SpareState, State};

type Sample = (Vec<(&'static str, String)>, f64);

/// The lines of each metric. Those of several pools have to stand together, under one heading.
type Families = Vec<(&'static str, Vec<String>)>;

struct Metrics<'a> {
    report: &'a Report,
    families: &'a mut Families,
}

impl Metrics<'_> {
    fn add(&mut self, name: &'static str, help: &str, samples: impl IntoIterator<Item = Sample>) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let at = self.families.iter().position(|(other, _)| *other == name).unwrap_or_else(|| {
            self.families
                .push((name, vec![format!("# HELP xcodefs_{name} {help}"), format!("# TYPE xcodefs_{name} {kind}")]));
            self.families.len() - 1
        });
        let pool =
            [("pool", self.report.pool.clone()), ("mountpoint", self.report.mountpoint.clone().unwrap_or_default())];
        for (labels, value) in samples {
            let quote = |(label, text): &(&str, String)| {
                format!("{label}=\"{}\"", text.replace('\\', r"\\").replace('"', "\\\""))
            };
            let labels: Vec<String> = pool.iter().chain(&labels).map(quote).collect();
            self.families[at].1.push(format!("xcodefs_{name}{{{}}} {value}", labels.join(",")));
        }
    }

    fn one(&mut self, name: &'static str, help: &str, value: impl Into<Option<u64>>) {
        self.add(name, help, value.into().map(|value| (Vec::new(), value as f64)));
    }

    fn by_member(&mut self, name: &'static str, help: &str, value: impl Fn(&MemberReport) -> Option<u64>) {
        let members = self.report.members.iter();
        self.add(name, help, members.filter_map(|member| Some((labels_of(member), value(member)? as f64))));
    }
}

fn labels_of(member: &MemberReport) -> Vec<(&'static str, String)> {
    vec![("member", member.id.clone()), ("path", member.path.clone())]
}

pub(super) fn render(reports: &[Report]) -> String {
    let mut families = Families::new();
    reports.iter().for_each(|report| add_pool(report, &mut families));
    families.into_iter().flat_map(|(_, lines)| lines).collect::<Vec<_>>().join("\n")
}

fn add_pool(report: &Report, families: &mut Families) {
    let mut metrics = Metrics { report, families };
    let states = [State::Healthy, State::Degraded, State::Damaged]
        .map(|state| (vec![("state", json_name(state))], f64::from(state == report.state)));
    metrics.add("state", "1 for the state that the pool is in.", states);
    metrics.one("read_only", "1 if the pool refuses writes.", u64::from(report.read_only));
    metrics.one(
        "losses_tolerated",
        "How many more members the worst-off data can lose.",
        report.losses_tolerated as u64,
    );
    metrics.one("losses_configured", "How many members a healthy pool can lose.", report.losses_configured as u64);
    metrics.one("damaged_files", "Files that cannot be read in full.", report.damaged_count);
    metrics.one("used_bytes", "Space taken by files and metadata.", report.used_bytes);
    metrics.one("available_bytes", "Space left for files.", report.available_bytes);
    metrics.one(
        "compression_saved_bytes",
        "How much more the data would take unpacked.",
        report.compression.saved_bytes,
    );
    let ratio = [(Vec::new(), report.compression.ratio)];
    metrics.add("compression_ratio", "What the data would take unpacked, over what it takes.", ratio);
    metrics.one("encrypted", "1 if the pool is encrypted.", u64::from(report.encryption.is_some()));
    metrics.one("snapshots", "How many snapshots there are.", report.snapshots.count);
    metrics.one("snapshot_bytes", "At most so much is kept only for snapshots.", report.snapshots.held_bytes);
    metrics.one("moved_bytes_total", "Data that the mover has rewritten since the mount.", report.moved_bytes);
    metrics.one(
        "last_scrub_timestamp_seconds",
        "When the last scrub finished.",
        report.last_scrub.as_ref().map(|last| last.finished.0),
    );
    metrics.one("next_scrub_timestamp_seconds", "When the next scrub is due.", report.next_scrub.map(|next| next.0));
    let done = |activity: &crate::maintenance::Activity| {
        (
            vec![("activity", activity.job.name().into())],
            activity.done_bytes as f64 / activity.total_bytes.max(1) as f64,
        )
    };
    metrics.add("progress_ratio", "How far a running job has come.", report.activities.iter().map(done));

    let member_states = report.members.iter().flat_map(|member| {
        let states = [
            MemberState::Online,
            MemberState::Missing,
            MemberState::Faulted,
            MemberState::Rebuilding,
            MemberState::Offline,
        ];
        states.map(|state| {
            ([labels_of(member), vec![("state", json_name(state))]].concat(), f64::from(state == member.state))
        })
    });
    metrics.add("member_state", "1 for the state that a member is in.", member_states);
    metrics.by_member("member_size_bytes", "The size of a member's filesystem.", |member| member.total_bytes);
    metrics.by_member("member_free_bytes", "Free space on a member's filesystem.", |member| member.free_bytes);
    metrics.by_member("member_read_errors_total", "Reads that failed.", |member| Some(member.errors.read));
    metrics.by_member("member_write_errors_total", "Writes and syncs that failed.", |member| Some(member.errors.write));
    metrics.by_member("member_checksum_errors_total", "Cells and metadata blocks found corrupt.", |member| {
        Some(member.errors.checksum)
    });
    metrics.by_member("member_repairs_total", "Cells and metadata blocks written back.", |member| {
        Some(member.errors.repaired)
    });
    let latencies = report.members.iter().filter_map(|member| Some((labels_of(member), member.latency_seconds?)));
    metrics.add("member_latency_seconds", "The median time of a member's last few reads.", latencies);
    metrics
        .by_member("member_slow", "1 if a member is much slower than the others.", |member| Some(member.slow.into()));
    let readiness = |spare: &SpareReport| {
        (vec![("spare", spare.id.clone()), ("path", spare.path.clone())], f64::from(spare.state == SpareState::Ready))
    };
    metrics.add("spare_ready", "1 if a spare has passed its last check.", report.spares.iter().map(readiness));
}
