//! Who belongs to the pool, and how many of them must be present for what.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::PoolError;
use crate::code::{Code, CodeError, MAX_COLUMNS};

pub const MIN_MEMBERS: usize = 3;
pub const MAX_MEMBERS: usize = MAX_COLUMNS;
/// The code that takes whatever members there are, up to [`MAX_FLOATING_WIDTH`].
pub const FLOATING_XCODE: &str = "xcode";
pub const MAX_FLOATING_WIDTH: usize = 17;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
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
    Active,
    /// Being drained. It takes no new data, but still holds the metadata and counts for the quorum.
    Leaving,
    /// Given up. It is only read, if it is there at all, until no segment names it.
    Retired {
        successor: Option<Seat>,
    },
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
    /// The code for new data: [`FLOATING_XCODE`], or a full name.
    pub code: String,
    /// In the order of a code's columns.
    pub members: Vec<Member>,
    pub next_seat: u32,
}

impl Roster {
    pub fn voters(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| member.votes())
    }

    pub fn active(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| member.role == Role::Active)
    }

    pub fn by_id(&self, id: MemberId) -> Option<&Member> {
        self.members.iter().find(|member| member.id == id)
    }

    pub fn by_seat(&self, seat: Seat) -> Option<&Member> {
        self.members.iter().find(|member| member.seat == seat)
    }

    /// The member that is taking over from the one in `seat`.
    pub fn successor(&self, seat: Seat) -> Option<Seat> {
        match self.by_seat(seat)?.role {
            Role::Retired { successor } => successor,
            _ => None,
        }
    }

    /// The configured code, unless its width floats.
    pub fn fixed_code(&self) -> Option<Arc<Code>> {
        (self.code != FLOATING_XCODE).then(|| shared_code(&self.code).ok()).flatten()
    }

    pub fn tolerance(&self) -> usize {
        self.fixed_code().map_or(2, |code| code.tolerance())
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
            && (self.code == FLOATING_XCODE || shared_code(&self.code).is_ok())
    }

    /// Adds an active member at position `at`.
    pub fn insert(&mut self, at: usize, id: MemberId) -> Seat {
        let seat = Seat(self.next_seat);
        self.next_seat += 1;
        self.members.insert(at, Member { seat, id, role: Role::Active });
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

    /// Makes a retired member active again. Its successor, if it has one, is given up for it.
    pub fn reinstate(&mut self, seat: Seat) {
        let successor = self.successor(seat);
        self.members.iter_mut().filter(|member| member.seat == seat).for_each(|member| member.role = Role::Active);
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

    /// The fewest members with which users may write.
    pub fn needed(&self) -> usize {
        (self.members / 2 + 1).max(MIN_MEMBERS).max(self.members.saturating_sub(self.tolerance))
    }

    pub fn allows_writes(&self) -> bool {
        self.present >= self.needed()
    }
}

/// The code with the full name `name`. Each is built and checked once in a process.
pub fn shared_code(name: &str) -> Result<Arc<Code>, CodeError> {
    static CODES: LazyLock<Mutex<HashMap<String, Arc<Code>>>> = LazyLock::new(Mutex::default);
    const MAX_CODES: usize = 256;
    if let Some(code) = CODES.lock().get(name) {
        return Ok(code.clone());
    }
    let code = Arc::new(Code::parse(name, None)?);
    let mut codes = CODES.lock();
    if codes.len() < MAX_CODES {
        codes.insert(name.to_owned(), code.clone());
    }
    Ok(code)
}

/// Checks that a pool of the `members` named can use the code that the user typed, and returns the name to
/// store in the roster.
pub fn choose_code(text: &str, members: &[String]) -> Result<String, PoolError> {
    let count = members.len();
    if !(MIN_MEMBERS..=MAX_MEMBERS).contains(&count) {
        return Err(PoolError::MemberCount(count));
    }
    let fatal = |name: String, columns: Vec<usize>| {
        let name_of = |&n: &usize| members.get(n).cloned().unwrap_or_else(|| format!("member {}", n + 1));
        PoolError::UnsafeCode { name, fatal: columns.iter().map(name_of).collect::<Vec<_>>().join(" and ") }
    };
    let code = Code::parse(text, Some(count)).map_err(|error| match error {
        CodeError::Unsafe { name, fatal: columns } => fatal(name, columns),
        other => PoolError::Code(other),
    })?;
    if code.is_xcode() && !text.contains(|c: char| c.is_ascii_digit()) {
        return Ok(FLOATING_XCODE.to_owned());
    }
    if code.tolerance() < 2 {
        return Err(fatal(code.name().to_owned(), code.smallest_fatal_loss()));
    }
    // A product's groups stand for enclosures, so it cannot pick its members freely.
    if code.columns() > count || code.group_columns().is_some() && code.columns() != count {
        return Err(PoolError::CodeWidth { name: code.name().to_owned(), needs: code.columns(), has: count });
    }
    Ok(code.name().to_owned())
}
