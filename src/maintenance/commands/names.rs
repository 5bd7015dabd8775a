//! Finds the member that a user means.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::refusal::Refusal;
use crate::pool::{Member, MemberId, Pool};
use crate::text;

const MIN_ID_DIGITS: usize = 6;

/// `names` are the ways in which the user's word can be read. Each may be a last path, or the start of an id.
pub fn is_called(names: &[&Path], id: MemberId, last_path: Option<&[u8]>) -> bool {
    names.iter().map(|name| name.as_os_str().as_bytes()).any(|name| {
        let is_id = name.len() >= MIN_ID_DIGITS && id.to_string().as_bytes().starts_with(&name.to_ascii_lowercase());
        is_id || last_path == Some(name)
    })
}

pub(super) fn find_member(pool: &Pool, names: &[&Path]) -> Result<Member, Refusal> {
    let record = pool.health().record();
    let last_path = |member: &Member| record.members.get(&member.id).map(|history| &history.last_path[..]);
    let roster = pool.roster();
    let called = roster.members.iter().filter(|member| is_called(names, member.id, last_path(member)));
    // A path can have changed hands. The member that is meant is then the one that still counts, and is away.
    let best = called.min_by_key(|member| (!member.votes(), pool.is_online(member.id)));
    best.copied().ok_or_else(|| Refusal::NotAMember(names.first().map_or_else(String::new, |name| text::path(name))))
}
