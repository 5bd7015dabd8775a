//! The setting `snapshots`: when a scheduled snapshot is due, and which are kept.
//!
//! `hourly:24` keeps the first snapshot of each of the last 24 hours *that have one*. So a pool that nobody changes for
//! a year still has all its old snapshots. Periods are in UTC.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::str::FromStr;

use crate::text::{self, Timestamp};

const MOST_KEPT: usize = 10_000;
const DAY: u64 = 24 * 3600;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Period {
    Minute,
    Hour,
    Day,
    Week,
    Month,
    Year,
}

const NAMES: [(Period, &str); 6] = [
    (Period::Minute, "minutely"),
    (Period::Hour, "hourly"),
    (Period::Day, "daily"),
    (Period::Week, "weekly"),
    (Period::Month, "monthly"),
    (Period::Year, "yearly"),
];

impl Period {
    /// A number that is the same for all times in one such period.
    fn of(self, time: u64) -> u64 {
        let date = |digits: usize| Timestamp(time).to_string()[..digits].replace('-', "").parse().unwrap_or(0);
        match self {
            Period::Minute => time / 60,
            Period::Hour => time / 3600,
            Period::Day => time / DAY,
            // 1970 began on a Thursday.
            Period::Week => (time / DAY + 3) / 7,
            Period::Month => date("2000-01".len()),
            Period::Year => date("2000".len()),
        }
    }
}

/// How many of each period are kept. With none, no snapshot is taken or deleted.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Retention(BTreeMap<Period, usize>);

impl Retention {
    pub fn is_off(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether some period has begun between the two times.
    pub fn is_due(&self, last: u64, now: u64) -> bool {
        self.0.keys().any(|period| period.of(last) != period.of(now))
    }

    /// `times` are those of the scheduled snapshots, in the order in which they were taken. Returns the places of those
    /// to delete. The order counts and not the times, so a clock that was wrong for a while costs only that many.
    pub fn surplus(&self, times: &[u64]) -> Vec<usize> {
        let mut kept = BTreeSet::from_iter(times.len().checked_sub(1));
        for (period, &count) in &self.0 {
            let is_first = |&n: &usize| n == 0 || period.of(times[n - 1]) != period.of(times[n]);
            kept.extend((0..times.len()).rev().filter(is_first).take(count));
        }
        (0..times.len()).filter(|n| !self.is_off() && !kept.contains(n)).collect()
    }
}

impl FromStr for Retention {
    type Err = String;

    fn from_str(value: &str) -> Result<Retention, String> {
        let value = value.trim().to_lowercase();
        let mut counts = BTreeMap::new();
        if value == "off" {
            return Ok(Retention(counts));
        }
        for item in value.strip_suffix(',').unwrap_or(&value).split(',') {
            let shown = text::bytes(item.trim().as_bytes());
            let (name, count) = item.split_once(':').unwrap_or((item, ""));
            let Some(&(period, name)) = NAMES.iter().find(|(_, known)| *known == name.trim()) else {
                let names = NAMES.map(|(_, name)| name).join(", ");
                return Err(format!(
                    "'{shown}' is no period: expected off, or a list as in hourly:24,daily:30, of {names}"
                ));
            };
            let Some(count) = count.trim().parse().ok().filter(|count| (1..=MOST_KEPT).contains(count)) else {
                return Err(format!("'{shown}' needs how many to keep, from 1 to {MOST_KEPT}, as in {name}:12"));
            };
            if counts.insert(period, count).is_some() {
                return Err(format!("{name} is given twice"));
            }
        }
        Ok(Retention(counts))
    }
}

impl fmt::Display for Retention {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let items = NAMES.iter().filter_map(|(period, name)| Some(format!("{name}:{}", self.0.get(period)?)));
        f.write_str(&if self.is_off() { "off".into() } else { items.collect::<Vec<_>>().join(",") })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(text: &str) -> Retention {
        text.parse().unwrap()
    }

    fn time(text: &str) -> u64 {
        Timestamp::try_from(format!("{text}:00:00Z")).unwrap().0
    }

    #[test]
    fn it_is_read_leniently_and_shown_in_one_way() {
        assert_eq!(parsed(" Daily : 30, hourly:24,\r\n").to_string(), "hourly:24,daily:30");
        assert_eq!(parsed("OFF").to_string(), "off");
        for wrong in ["", "hourly", "hourly:0", "hourly:-1", "hourly:1,hourly:2", "fortnightly:2", "off,daily:1", ","] {
            assert!(wrong.parse::<Retention>().is_err(), "{wrong}");
        }
    }

    #[test]
    fn periods_begin_where_the_calendar_has_them() {
        let is_due = |text, last, now| parsed(text).is_due(time(last), time(now));
        assert!(
            is_due("weekly:1", "2026-12-27T23", "2026-12-28T00")
                && !is_due("weekly:1", "2026-12-21T00", "2026-12-27T23")
        );
        assert!(
            is_due("monthly:1", "2028-02-29T23", "2028-03-01T00")
                && !is_due("monthly:1", "2028-02-01T00", "2028-02-29T23")
        );
        assert!(
            is_due("monthly:1", "2027-03-01T00", "2028-03-01T00") && !is_due("off", "2027-03-01T00", "2028-03-01T00")
        );
    }

    #[test]
    fn a_year_of_hours_is_thinned_to_what_was_asked_for() {
        let retention = parsed("hourly:3,daily:2,monthly:2");
        let mut times = Vec::new();
        for now in (time("2026-01-01T00")..=time("2026-12-25T10")).step_by(3600) {
            times.push(now);
            retention.surplus(&times).into_iter().rev().for_each(|n| _ = times.remove(n));
        }
        let expected = ["11-01T00", "12-01T00", "12-24T00", "12-25T00", "12-25T08", "12-25T09", "12-25T10"];
        assert_eq!(times, expected.map(|rest| time(&format!("2026-{rest}"))));
        assert_eq!(parsed("off").surplus(&times), [0; 0]);
    }

    #[test]
    fn a_clock_that_jumps_deletes_one_snapshot_and_not_all() {
        assert_eq!(parsed("daily:3").surplus(&[DAY, 2 * DAY, 3 * DAY, 9000 * DAY]), [0]);
    }
}
