//! How far a rebalance has got. It is a row, [`Single::Rebalance`], so that the next mount goes on from there.

use serde::{Deserialize, Serialize};

use crate::fs::Inode;
use crate::meta::{Meta, MetaError, Row, Single};
use crate::store::SegmentId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Phase {
    /// Moves the segments that would be better off if they were written now. Those after `last` are its own work, and
    /// are not moved again merely to even out the members.
    Spread {
        last: SegmentId,
    },
    /// Rewrites scattered files in order.
    Order {
        from: Inode,
    },
    Compact,
}

impl Row for Phase {
    const WHAT: &'static str = "the progress of the rebalance";
}

impl Phase {
    /// `None` if no rebalance is under way.
    pub fn load(meta: &Meta) -> Result<Option<Phase>, MetaError> {
        meta.rows().get(&Single::Rebalance.key())
    }

    /// Does nothing if the phase is no longer this one: a new command has started the rebalance again.
    pub fn advance_to(self, meta: &Meta, next: Option<Phase>) -> Result<(), MetaError> {
        meta.change(|rows| {
            if rows.get(&Single::Rebalance.key())? == Some(self) {
                rows.set(Single::Rebalance.key(), next.map(|phase| phase.encode()));
            }
            Ok(())
        })
    }
}

pub fn is_rebalancing(meta: &Meta) -> bool {
    meta.rows().get_bytes(&Single::Rebalance.key()).is_ok_and(|row| row.is_some())
}

/// `last` is the newest segment.
pub fn restart_rebalance(meta: &Meta, last: SegmentId) -> Result<(), MetaError> {
    meta.change(|rows| {
        rows.put(Single::Rebalance.key(), &Phase::Spread { last });
        Ok(())
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::meta::assert_stored_as;

    #[test]
    fn the_phases_keep_their_format() {
        assert_stored_as(&Phase::Spread { last: SegmentId { epoch: 3, counter: 4 } }, &[0, 3, 4]);
        assert_stored_as(&Phase::Order { from: Inode(5) }, &[1, 5]);
        assert_stored_as(&Phase::Compact, &[2]);
    }
}
