//! Who belongs to the pool, and how many of them must be present for what.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::codes::{FloatingCode, members_needed, shared_code};
use crate::code::{Code, MAX_COLUMNS};

pub const MIN_MEMBERS: usize = 3;
pub const MAX_MEMBERS: usize = MAX_COLUMNS;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PoolId(pub u128);

/// A member's random identity, as in its label.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct MemberId(pub u64);

/// A member's short number, by which segments name it. It is never given out twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Seat(pub u32);

impl fmt::Display for PoolId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl fmt::Display for MemberId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    /// Takes new data.
    Regular,
    /// Being drained. It takes no new data, but still holds the metadata and counts for the quorum.
    Leaving,
    /// Given up. It is only read, if it is there at all, until no segment names it.
    Retired { successor: Option<Seat> },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub seat: Seat,
    pub id: MemberId,
    pub role: Role,
}

impl Member {
    pub fn votes(&self) -> bool {
        !matches!(self.role, Role::Retired { .. })
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Roster {
    /// The code for new data: the name of a [`FloatingCode`], or a full name.
    pub code: String,
    /// In the order of a code's columns.
    pub members: Vec<Member>,
    pub next_seat: u32,
}

impl Roster {
    pub fn voters(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| member.votes())
    }

    pub fn regular(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| member.role == Role::Regular)
    }

    pub fn by_id(&self, id: MemberId) -> Option<&Member> {
        self.members.iter().find(|member| member.id == id)
    }

    pub fn by_seat(&self, seat: Seat) -> Option<&Member> {
        self.members.iter().find(|member| member.seat == seat)
    }

    /// The seat of the member that is taking over from the one in `seat`.
    pub fn successor(&self, seat: Seat) -> Option<Seat> {
        match self.by_seat(seat)?.role {
            Role::Retired { successor } => successor,
            _ => None,
        }
    }

    pub fn successor_member(&self, seat: Seat) -> Option<&Member> {
        self.by_seat(self.successor(seat)?)
    }

    /// The members that the one in `seat` is taking over from.
    pub fn predecessors(&self, seat: Seat) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(move |member| self.successor(member.seat) == Some(seat))
    }

    /// The configured code, unless its width floats.
    pub fn fixed_code(&self) -> Option<Arc<Code>> {
        if self.floating_code().is_some() {
            return None;
        }
        shared_code(&self.code).ok()
    }

    pub fn floating_code(&self) -> Option<FloatingCode> {
        FloatingCode::named(&self.code)
    }

    pub fn tolerance(&self) -> usize {
        match self.fixed_code() {
            Some(code) => code.tolerance(),
            None => self.floating_code().unwrap_or(FloatingCode::X).tolerance(),
        }
    }

    /// Whether `code` is the configured one, at any width if that floats.
    pub fn is_configured(&self, code: &Code) -> bool {
        code.name() == self.code || FloatingCode::of(code).is_some_and(|own| own.name() == self.code)
    }

    /// Whether the configured code needs no stand-in while every regular member is online.
    pub fn has_members_for_code(&self) -> bool {
        self.regular().count() >= members_needed(&self.code)
    }

    /// Whether a roster from disk makes sense.
    pub fn is_valid(&self) -> bool {
        let is_first = |(n, member): (usize, &Member)| {
            member.seat.0 < self.next_seat
                && self.members[..n].iter().all(|other| other.seat != member.seat && other.id != member.id)
        };
        (1..=MAX_MEMBERS).contains(&self.voters().count())
            && self.members.len() <= 2 * MAX_MEMBERS
            && self.next_seat < u32::MAX / 2
            && self.members.iter().enumerate().all(is_first)
            && self.has_known_code()
    }

    pub fn has_known_code(&self) -> bool {
        self.floating_code().is_some() || shared_code(&self.code).is_ok()
    }

    /// Adds a regular member at position `at`.
    pub fn insert(&mut self, at: usize, id: MemberId) -> Seat {
        let seat = Seat(self.next_seat);
        self.next_seat += 1;
        self.members.insert(at, Member { seat, id, role: Role::Regular });
        seat
    }

    /// Gives up the member in `seat`. Whatever it was taking over passes on to `successor`.
    pub fn retire(&mut self, seat: Seat, successor: Option<Seat>) {
        for member in &mut self.members {
            if member.seat == seat || member.role == (Role::Retired { successor: Some(seat) }) {
                member.role = Role::Retired { successor };
            }
        }
    }

    /// Makes a retired member regular again. Its successor, if it has one, is given up for it.
    pub fn reinstate(&mut self, seat: Seat) {
        let successor = self.successor(seat);
        self.members.iter_mut().filter(|member| member.seat == seat).for_each(|member| member.role = Role::Regular);
        if let Some(successor) = successor {
            self.retire(successor, Some(seat));
        }
    }

    pub fn quorum(&self, is_present: impl Fn(MemberId) -> bool) -> Quorum {
        let present = self.voters().filter(|member| is_present(member.id)).count();
        Quorum { present, members: self.voters().count(), tolerance: self.tolerance() }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Quorum {
    pub present: usize,
    pub members: usize,
    pub tolerance: usize,
}

impl Quorum {
    /// Any two majorities share a member, so a commit on one cannot be missed by a later writer.
    pub fn is_majority(&self) -> bool {
        2 * self.present > self.members
    }

    pub fn is_complete(&self) -> bool {
        self.present == self.members
    }

    /// The fewest members with which users may write.
    pub fn needed(&self) -> usize {
        (self.members / 2 + 1).max(MIN_MEMBERS).max(self.members.saturating_sub(self.tolerance))
    }

    pub fn allows_writes(&self) -> bool {
        self.present >= self.needed()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Member n has seat n, and id n.
    fn roster(code: &str, members: usize) -> Roster {
        let mut roster = Roster { code: code.into(), ..Roster::default() };
        for n in 0..members {
            roster.insert(n, MemberId(n as u64));
        }
        roster
    }

    /// As `xcodefs replace` does.
    fn replace(roster: &mut Roster, old: Seat) -> Seat {
        let at = roster.members.iter().position(|member| member.seat == old).unwrap();
        let new = roster.insert(at, MemberId(roster.next_seat.into()));
        roster.retire(old, Some(new));
        new
    }

    fn voting_seats(roster: &Roster) -> Vec<u32> {
        roster.voters().map(|member| member.seat.0).collect()
    }

    #[test]
    fn writing_needs_a_majority_and_three_members_and_all_but_the_tolerance() {
        let of_two = [(3, 3), (4, 3), (5, 3), (9, 7)].map(|(members, needed)| ("xcode", members, needed));
        let of_three = [(4, 3), (5, 3), (6, 4), (7, 4), (9, 6)].map(|(members, needed)| ("xicode", members, needed));
        for (code, members, needed) in [&of_two[..], &of_three, &[("hexacode", 6, 4), ("hexacode", 9, 6)]].concat() {
            for present in 0..=members {
                let quorum = roster(code, members).quorum(|id| id.0 < present as u64);
                assert_eq!(quorum.needed(), needed, "{code} on {members}");
                assert_eq!(quorum.allows_writes(), present >= needed);
            }
        }
    }

    #[test]
    fn of_two_parts_at_most_one_is_a_majority() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..1000 {
            let roster = roster("xcode", rng.usize(MIN_MEMBERS..=MAX_MEMBERS));
            let sides = rng.u64(..);
            let [left, right] = [0, 1].map(|side| roster.quorum(|id| sides >> id.0 & 1 == side));
            assert_eq!(left.is_majority(), left.present > right.present, "{left:?}");
            assert!(left.is_majority() || !left.allows_writes());
        }
    }

    #[test]
    fn a_leaving_member_votes_and_a_retired_one_does_not() {
        let mut roster = roster("xcode", 5);
        roster.members[0].role = Role::Leaving;
        roster.retire(Seat(1), None);
        assert_eq!(roster.quorum(|id| id.0 < 3), Quorum { present: 2, members: 4, tolerance: 2 });
        assert_eq!(roster.regular().count(), 3);
        roster.reinstate(Seat(1));
        assert_eq!(voting_seats(&roster), [0, 1, 2, 3, 4]);
    }

    #[test]
    fn a_successor_that_is_replaced_passes_its_work_on_and_the_pool_can_go_back() {
        let mut roster = roster("xcode", 3);
        let second = replace(&mut roster, Seat(1));
        let third = replace(&mut roster, second);
        assert_eq!(voting_seats(&roster), [0, third.0, 2]);
        assert_eq!([Seat(1), second].map(|seat| roster.successor(seat)), [Some(third); 2]);
        roster.reinstate(Seat(1));
        assert_eq!(voting_seats(&roster), [0, 1, 2]);
        assert_eq!([second, third].map(|seat| roster.successor(seat)), [Some(Seat(1)); 2]);
    }

    #[test]
    fn whatever_is_retired_and_reinstated_every_successor_votes() {
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..200 {
            let mut roster = roster("xcode", 5);
            for _ in 0..30 {
                let member = roster.members[rng.usize(..roster.members.len())];
                if !member.votes() {
                    roster.reinstate(member.seat);
                    assert_eq!(roster.by_seat(member.seat).unwrap().role, Role::Regular);
                } else if roster.voters().count() > MIN_MEMBERS && rng.bool() {
                    roster.retire(member.seat, None);
                } else {
                    replace(&mut roster, member.seat);
                }
                assert!(roster.is_valid());
                let mut successors = roster.members.iter().filter_map(|member| roster.successor(member.seat));
                assert!(successors.all(|seat| roster.by_seat(seat).unwrap().votes()), "{roster:?}");
            }
        }
    }
}
