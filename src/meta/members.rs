//! Which members to write metadata to, and which of them still count afterwards.

use std::io;
use std::sync::Arc;

use super::error::MetaError;
use crate::disk;
use crate::pool::{Condition, MemberHandle, MemberId, Pool};

/// The voting members that are online, in the roster's order.
pub fn online_voters(pool: &Pool) -> Vec<Arc<MemberHandle>> {
    let roster = pool.roster();
    roster.voters().filter_map(|member| pool.handle(member.id)).filter(|handle| handle.is_online()).collect()
}

/// Whether pages are written to the member. One that is joining gets those of new commits too, or it could never
/// catch up.
pub fn takes_pages(handle: &MemberHandle) -> bool {
    matches!(handle.condition(), Condition::Online | Condition::Joining)
}

pub fn includes(handles: &[Arc<MemberHandle>], id: MemberId) -> bool {
    handles.iter().any(|handle| handle.id() == id)
}

/// The online members whose write succeeded. The others are blamed for their errors, so that even one that is merely
/// too full for its metadata goes out of service.
pub fn online_after_write(results: Vec<(Arc<MemberHandle>, io::Result<()>)>) -> Vec<Arc<MemberHandle>> {
    let mut online = Vec::new();
    for (handle, result) in results {
        if let Err(error) = result {
            handle.blame(&error);
        } else if handle.is_online() {
            online.push(handle);
        }
    }
    online
}

/// Like [`online_after_write`], for pages. A member that stays in service must not lack any. The daemon's own shortage
/// takes no member out of service, so it fails the whole write.
pub fn online_after_page_write(
    results: Vec<(Arc<MemberHandle>, io::Result<()>)>,
) -> Result<Vec<Arc<MemberHandle>>, MetaError> {
    let ran_short = results.iter().any(|(_, result)| result.as_ref().is_err_and(disk::is_shortage));
    let online = online_after_write(results);
    if ran_short { Err(MetaError::Shortage) } else { Ok(online) }
}
