//! Chooses the members and the code for a new segment, and predicts how much fits in all.
//!
//! Taking every member that has room is the best possible for a floating code: the pool then holds the sum of
//! its members less the largest, as many of those as it can lose.

use std::sync::Arc;

use super::codes::{FloatingCode, MAX_FLOATING_WIDTH};
use super::roster::{MIN_MEMBERS, Roster, Seat};
use crate::code::Code;

/// What a regular, online member can still take in column files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Room {
    pub seat: Seat,
    pub bytes: u64,
}

pub struct Placement {
    pub code: Arc<Code>,
    pub seats: Vec<Seat>,
}

/// The configured code, if enough members are online for it. Otherwise a floating code stands in.
fn usable_fixed_code(roster: &Roster, rooms: &[Room]) -> Option<Arc<Code>> {
    let code = roster.fixed_code().filter(|code| code.columns() <= rooms.len())?;
    let has_its_groups =
        roster.regular().take(code.columns()).zip(rooms).all(|(member, room)| member.seat == room.seat);
    (code.group_columns().is_none() || has_its_groups).then_some(code)
}

/// The rooms that `code` may draw on: a product keeps to the members that make up its groups.
fn candidates<'a>(code: Option<&Code>, rooms: &'a [Room]) -> &'a [Room] {
    match code {
        Some(code) if code.group_columns().is_some() => &rooms[..code.columns()],
        _ => rooms,
    }
}

/// The widest stripe for which enough of the `members` have room.
fn widest_fitting(
    floating: FloatingCode,
    members: usize,
    room_for: impl Fn(&Code) -> u64,
    column_bytes: impl Fn(&Arc<Code>) -> u64,
) -> Option<Arc<Code>> {
    // A narrower code has shorter columns, and could fit where a wider one does not. Equal members would then fill
    // their last gaps wastefully, and end up unequal. So a code must also have room for the columns of every wider one.
    let mut least_bytes = 0;
    for code in floating.widths(members) {
        least_bytes = column_bytes(&code).max(least_bytes);
        if room_for(&code) >= least_bytes {
            return Some(code);
        }
    }
    None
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
        Some(code) if room_for(&code) >= column_bytes(&code) => code,
        Some(_) => return None,
        None => {
            widest_fitting(FloatingCode::nearest(roster.tolerance(), rooms.len()), rooms.len(), room_for, column_bytes)?
        }
    };
    roomiest.truncate(code.columns());
    debug_assert_eq!(roomiest.len(), code.columns());
    roomiest.sort_unstable();
    Some(Placement { code, seats: roomiest.into_iter().map(|n| rooms[n].seat).collect() })
}

/// The bytes of data that repeated calls of [`place`] can fit into `rooms`.
pub fn capacity(roster: &Roster, rooms: &[Room]) -> u64 {
    let fixed = usable_fixed_code(roster, rooms);
    let mut sizes: Vec<u64> = candidates(fixed.as_deref(), rooms).iter().map(|room| room.bytes).collect();
    sizes.sort_unstable_by(|a, b| b.cmp(a));
    // A stripe takes at most one column from a member. So stripes whose columns add up to a height h can use min(size,
    // h) of each, and they need width * h in all. This is the greatest h for which that is enough: with the `large`
    // roomiest members in every stripe, the others must supply the remaining columns.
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
            let largest = &sizes[..FloatingCode::nearest(roster.tolerance(), sizes.len()).tolerance()];
            sizes.iter().sum::<u64>() - largest.iter().map(|&size| size.max(stripes_height)).sum::<u64>()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pool::roster::MemberId;

    const PRODUCT: &str = "xcode:3*parity:2";
    /// Each with the fewest members that it needs.
    const CODES: [(&str, usize); 5] = [("xcode", 3), ("xicode", 4), ("xcode:5", 5), ("hexacode", 6), (PRODUCT, 6)];

    /// All the members are regular and online.
    fn pool(code: &str, sizes: &[u64]) -> (Roster, Vec<Room>) {
        let mut roster = Roster { code: code.into(), ..Roster::default() };
        let mut rooms = Vec::new();
        for (n, &bytes) in sizes.iter().enumerate() {
            rooms.push(Room { seat: roster.insert(n, MemberId(n as u64)), bytes });
        }
        assert!(roster.is_valid());
        (roster, rooms)
    }

    fn random_pool(rng: &mut fastrand::Rng, most_bytes: u64) -> (Roster, Vec<Room>) {
        let (code, least) = CODES[rng.usize(..CODES.len())];
        let sizes: Vec<u64> = (0..rng.usize(least..=20)).map(|_| rng.u64(..=most_bytes)).collect();
        pool(code, &sizes)
    }

    fn seats(placement: &Placement) -> Vec<u32> {
        placement.seats.iter().map(|seat| seat.0).collect()
    }

    #[test]
    fn each_column_gets_a_member_of_its_own_that_has_room_and_the_tolerance_is_kept() {
        let mut rng = fastrand::Rng::with_seed(1);
        let column_bytes = |code: &Arc<Code>| code.rows() as u64;
        let mut placed = 0;
        for _ in 0..1000 {
            let (roster, rooms) = random_pool(&mut rng, 30);
            let Some(placement) = place(&roster, &rooms, column_bytes) else { continue };
            placed += 1;
            assert_eq!(placement.seats.len(), placement.code.columns());
            assert!(placement.seats.is_sorted_by(|a, b| a < b), "{:?}", placement.seats);
            assert!(placement.seats.iter().all(|seat| rooms[seat.0 as usize].bytes >= column_bytes(&placement.code)));
            assert_eq!(placement.code.tolerance(), roster.tolerance(), "{} in {rooms:?}", roster.code);
        }
        assert!((500..1000).contains(&placed), "{placed}");
    }

    #[test]
    fn a_floating_code_stands_in_for_members_that_are_offline_but_not_for_full_ones() {
        let (roster, rooms) = pool("hexacode", &[9, 9, 9, 9, 9, 0]);
        assert!(place(&roster, &rooms, |_| 1).is_none());
        assert_eq!(capacity(&roster, &rooms), 0);
        for (online, stand_in) in [(5, "xicode:5"), (4, "xicode:4"), (3, "xcode:3")] {
            assert_eq!(place(&roster, &rooms[..online], |_| 1).unwrap().code.name(), stand_in);
        }
        let (roster, rooms) = pool("xicode", &[9, 9, 9, 0, 0]);
        assert!(place(&roster, &rooms, |_| 1).is_none());
        assert_eq!(place(&roster, &rooms[..3], |_| 1).unwrap().code.name(), "xcode:3");
        assert!(place(&roster, &rooms[..2], |_| 1).is_none());
    }

    #[test]
    fn a_narrower_xcode_is_not_taken_for_its_shorter_columns() {
        let column_bytes = |code: &Arc<Code>| code.columns() as u64;
        let (roster, rooms) = pool("xcode", &[4; 5]);
        assert!(place(&roster, &rooms, column_bytes).is_none());
        let (roster, rooms) = pool("xcode", &[5, 4, 5, 5, 5]);
        assert_eq!(seats(&place(&roster, &rooms, column_bytes).unwrap()), [0, 2, 3, 4]);
    }

    #[test]
    fn a_product_keeps_to_its_groups() {
        let (roster, mut rooms) = pool(PRODUCT, &[1, 2, 3, 4, 5, 6, 99]);
        assert_eq!(seats(&place(&roster, &rooms, |_| 1).unwrap()), [0, 1, 2, 3, 4, 5]);
        assert!(place(&roster, &rooms, |_| 2).is_none());
        // Six members are still online, but no longer those of the groups.
        rooms.remove(1);
        assert_eq!(place(&roster, &rooms, |_| 1).unwrap().code.name(), "xicode:6");
    }

    #[test]
    fn the_capacity_is_what_placing_stripes_achieves() {
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..300 {
            let (roster, mut rooms) = random_pool(&mut rng, 60);
            let promised = capacity(&roster, &rooms) as f64;
            let before = rooms.clone();
            let mut stored = 0.0;
            while let Some(Placement { code, seats }) = place(&roster, &rooms, |_| 1) {
                seats.iter().for_each(|seat| rooms[seat.0 as usize].bytes -= 1);
                stored += (code.columns() * code.data_cells().len()) as f64 / code.cells() as f64;
            }
            // Heights are whole numbers, so with more members than the widest code the last stripe is a guess.
            let slack = if roster.fixed_code().is_none() && rooms.len() > MAX_FLOATING_WIDTH {
                roster.tolerance() as f64
            } else {
                0.0
            };
            assert!((promised - stored).abs() <= slack, "{}: {promised} against {stored} in {before:?}", roster.code);
        }
    }

    #[test]
    fn known_capacities() {
        for (code, sizes, expected) in [
            // The sum less the two largest.
            ("xcode", &[10, 10, 10][..], 10),
            ("xcode", &[4, 80, 2, 8, 1], 7),
            // Beyond the widest code, 15 of 17 columns hold data.
            ("xcode", &[17; 20], 300),
            // Less the three largest.
            ("xicode", &[4, 80, 2, 8, 1], 3),
            ("xicode", &[17; 20], 280),
            ("xcode:5", &[10; 6], 36),
            ("xcode:5", &[10, 10, 10, 10, 1000], 30),
            ("hexacode", &[10; 6], 30),
        ] {
            let (roster, rooms) = pool(code, sizes);
            assert_eq!(capacity(&roster, &rooms), expected, "{code} on {sizes:?}");
            assert_eq!(capacity(&roster, &rooms[..2]), 0);
        }
    }
}
