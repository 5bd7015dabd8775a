//! Chooses the members and the code for a new segment, and predicts how much fits in all.
//!
//! Taking every member that has room is the best possible for an X-Code: the pool then holds the sum of its
//! members less the two largest.

use std::sync::Arc;

use super::roster::MAX_FLOATING_WIDTH;
use super::{MIN_MEMBERS, Roster, Seat, shared_code};
use crate::code::Code;

/// What an active, online member can still take in column files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Room {
    pub seat: Seat,
    pub bytes: u64,
}

pub struct Placement {
    pub code: Arc<Code>,
    pub seats: Vec<Seat>,
}

/// The configured code, if enough members are online for it. Otherwise an X-Code stands in.
fn usable_fixed_code(roster: &Roster, rooms: &[Room]) -> Option<Arc<Code>> {
    let code = roster.fixed_code().filter(|code| code.columns() <= rooms.len())?;
    let has_its_groups = roster.active().take(code.columns()).zip(rooms).all(|(member, room)| member.seat == room.seat);
    (code.group_columns().is_none() || has_its_groups).then_some(code)
}

/// The rooms that `code` may draw on: a product keeps to the members that make up its groups.
fn candidates<'a>(code: Option<&Code>, rooms: &'a [Room]) -> &'a [Room] {
    code.filter(|code| code.group_columns().is_some()).map_or(rooms, |code| &rooms[..code.columns()])
}

/// `rooms` is in the roster's order. A member takes part if it has room for `column_bytes` of the code.
/// A lack of room never lowers the tolerance: then there is no placement.
pub fn place(roster: &Roster, rooms: &[Room], column_bytes: impl Fn(&Arc<Code>) -> u64) -> Option<Placement> {
    let fixed = usable_fixed_code(roster, rooms);
    let rooms = candidates(fixed.as_deref(), rooms);
    let mut roomiest: Vec<usize> = (0..rooms.len()).collect();
    roomiest.sort_by_key(|&n| std::cmp::Reverse(rooms[n].bytes));
    let room_for = |code: &Code| rooms[roomiest[code.columns() - 1]].bytes;
    let code = match fixed {
        Some(code) => Some(code).filter(|code| room_for(code) >= column_bytes(code))?,
        None => {
            let widths = (MIN_MEMBERS..=rooms.len().min(MAX_FLOATING_WIDTH)).rev();
            // A narrower code has shorter columns. It must not be taken for that alone, or equal members would
            // fill their last gaps wastefully, and end up unequal.
            let mut least_bytes = 0;
            widths.filter_map(|width| shared_code(&format!("xcode:{width}")).ok()).find(|code| {
                least_bytes = column_bytes(code).max(least_bytes);
                room_for(code) >= least_bytes
            })?
        }
    };
    roomiest.truncate(code.columns());
    roomiest.sort_unstable();
    Some(Placement { code, seats: roomiest.into_iter().map(|n| rooms[n].seat).collect() })
}

/// The bytes of data that repeated calls of [`place`] can fit into `rooms`.
pub fn capacity(roster: &Roster, rooms: &[Room]) -> u64 {
    let fixed = usable_fixed_code(roster, rooms);
    let mut sizes: Vec<u64> = candidates(fixed.as_deref(), rooms).iter().map(|room| room.bytes).collect();
    sizes.sort_unstable_by(|a, b| b.cmp(a));
    // Stripes of one width pile up to the greatest height h for which the sum of min(size, h) is width * h.
    let height =
        |width: usize| (0..width).map(|large| sizes[large..].iter().sum::<u64>() / (width - large) as u64).min();
    match fixed {
        Some(code) => {
            let raw = u128::from(height(code.columns()).unwrap_or(0)) * code.columns() as u128;
            (raw * code.data_cells().len() as u128 / code.cells() as u128) as u64
        }
        None if sizes.len() < MIN_MEMBERS => 0,
        None => {
            let stripes_height = height(sizes.len().min(MAX_FLOATING_WIDTH)).unwrap_or(0);
            sizes.iter().sum::<u64>() - sizes[0].max(stripes_height) - sizes[1].max(stripes_height)
        }
    }
}
