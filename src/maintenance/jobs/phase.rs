//! How far a rebalance has got. It is a row, [`Single::Rebalance`], so that the next mount goes on from there.

use serde::{Deserialize, Serialize};

use crate::fs::Inode;
use crate::meta::{Meta, MetaError, Row, Rows, Single};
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

    /// False if the phase is no longer this one: a command has cancelled the rebalance, or started it again.
    pub fn try_advance_to(self, meta: &Meta, next: Option<Phase>) -> Result<bool, MetaError> {
        meta.change(|rows| {
            let is_current = rows.get(&Single::Rebalance.key())? == Some(self);
            match next {
                Some(next) if is_current => rows.put(Single::Rebalance.key(), &next),
                None if is_current => delete_rows(rows),
                _ => {}
            }
            Ok(is_current)
        })
    }
}

/// The row [`Single::CodeChange`], by which a rebalance can be cancelled.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CodeChange {
    pub before: String,
    pub after: String,
}

impl Row for CodeChange {
    const WHAT: &'static str = "the code from before the rebalance";
}

impl CodeChange {
    pub fn load(meta: &Meta) -> Result<Option<CodeChange>, MetaError> {
        meta.read(|rows| rows.get(&Single::CodeChange.key()))
    }
}

fn delete_rows(rows: &mut Rows) {
    rows.delete(Single::Rebalance.key());
    rows.delete(Single::CodeChange.key());
}

pub fn end_rebalance(meta: &Meta) -> Result<(), MetaError> {
    meta.change(|rows| {
        delete_rows(rows);
        Ok(())
    })
}

pub fn is_rebalancing(meta: &Meta) -> bool {
    meta.rows().get_bytes(&Single::Rebalance.key()).is_ok_and(|row| row.is_some())
}

/// `last` is the newest segment.
pub fn restart_rebalance(meta: &Meta, last: SegmentId, change: &CodeChange) -> Result<(), MetaError> {
    meta.change(|rows| {
        rows.put(Single::Rebalance.key(), &Phase::Spread { last });
        rows.put(Single::CodeChange.key(), change);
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
        assert_stored_as(&CodeChange { before: "a".into(), after: "b".into() }, &[1, b'a', 1, b'b']);
    }
}
