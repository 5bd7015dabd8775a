//! Finds the best state that the attached members hold. It writes nothing to them.

use std::cmp::Reverse;
use std::sync::Arc;

use super::member_state::{MemberCommitState, MemberStates};
use super::record::CommitRecord;
use super::state::CommitState;
use super::{lineage, log};
use crate::meta::error::MetaError;
use crate::meta::pages::Mirror;
use crate::meta::tables::{CommittedView, Rows};
use crate::pool::{Pool, wait_all};
use crate::text;
use crate::tuning::Tuning;

pub struct Loaded {
    /// With the log applied in memory.
    pub rows: Rows,
    pub state: CommitState,
    /// Why a member that is away may hold a better state. Such a state can be shown, but nothing may be built on it.
    pub obstacle: Option<MetaError>,
}

/// One commit, ready to be read.
struct Opened {
    record: CommitRecord,
    mirror: Arc<Mirror>,
    rows: Rows,
}

/// It also gives the pool the newest roster, and dismisses the directories that are not in that.
pub fn load(pool: &Arc<Pool>, tuning: &Tuning) -> Result<Loaded, MetaError> {
    let disturbances_seen = pool.health().disturbances();
    let shortages_before_load = pool.health().shortages();
    let name_of = |id| pool.health().name(id);
    let members = read_members(pool);
    if members.values().any(MemberCommitState::has_unknown_code) {
        return Err(MetaError::Newer("a code"));
    }
    let newest = lineage::newest_record(&members, name_of)?;
    if *pool.roster() != newest.roster {
        pool.set_roster(newest.roster.clone());
    }
    let Opened { record, mirror, mut rows } = open_newest_readable(pool, tuning, &newest, &members)?;
    // A state whose epochs cannot be read is still shown. Each member is checked again when it joins.
    lineage::check_one_side(&members, name_of, |_, own| lineage::is_rival(&rows, own) != Ok(true))?;
    pool.dismiss_strangers();

    let entries = log::replay(pool, &record);
    let has_log = entries.is_some();
    let is_log_empty = entries.as_ref().is_some_and(Vec::is_empty);
    rows.atomically(|rows| {
        for (key, value) in entries.unwrap_or_default().into_iter().flatten() {
            key.table().ok_or(MetaError::Newer("a table in its log"))?;
            rows.set(key, value);
        }
        Ok::<(), MetaError>(())
    })?;
    super::labels::take_features_from(&rows, pool)?;

    let quorum = record.roster.quorum(|id| members.contains_key(&id));
    let obstacle = if record.position != newest.position {
        Some(MetaError::Unreadable)
    } else if !has_log {
        Some(MetaError::NoLog(text::Timestamp(record.time).to_string()))
    } else if !quorum.is_majority() {
        Some(quorum.into())
    } else {
        None
    };
    let state = CommitState {
        disturbances_seen,
        shortages_before_load,
        log_end: is_log_empty.then(log::LogPlace::default),
        ..CommitState::new(record, mirror, members)
    };
    Ok(Loaded { rows, state, obstacle })
}

/// Leaves out the members that cannot be read.
fn read_members(pool: &Pool) -> MemberStates {
    let results = wait_all(pool.readable_handles().iter().map(MemberCommitState::read));
    results.into_iter().filter_map(|(handle, member)| Some((handle.id(), member.ok()?))).collect()
}

/// If the pages of `newest` cannot be read, an older state is better than none. If there is none, the error is that
/// of `newest`.
fn open_newest_readable(
    pool: &Arc<Pool>,
    tuning: &Tuning,
    newest: &CommitRecord,
    members: &MemberStates,
) -> Result<Opened, MetaError> {
    let error = match open(pool, tuning, newest) {
        Ok(opened) => return Ok(opened),
        Err(error @ MetaError::Newer(_)) => return Err(error),
        Err(error) => error,
    };
    let mut records: Vec<&CommitRecord> = members.values().filter_map(MemberCommitState::record).collect();
    records.sort_by_key(|record| Reverse(record.position));
    records.dedup();
    for older in records.into_iter().skip(1) {
        if let Ok(opened) = open(pool, tuning, older) {
            return Ok(opened);
        }
    }
    Err(error)
}

fn open(pool: &Arc<Pool>, tuning: &Tuning, record: &CommitRecord) -> Result<Opened, MetaError> {
    let mirror = Mirror::new(pool.clone(), tuning, record.sums_root, record.page_count);
    let committed = CommittedView::open(mirror.clone(), record.head.clone(), tuning.cache_bytes as usize)?;
    Ok(Opened { record: record.clone(), mirror, rows: Rows::new(committed, tuning)? })
}
