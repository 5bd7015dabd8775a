//! The kinds of I/O. Each has its own queue and threads on every member.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
    /// Somebody is waiting for it. Several run at once.
    Foreground,
    /// Long sequential transfers. One at a time and in order, so that a spinning disk does not seek.
    Stream,
    /// Asks how the member is. It is never held back, and does not count as use.
    Check,
    /// Like `Stream`, for a job that brings lost protection back. It runs in its turns, and on an idle member.
    Rebuild,
    /// Likewise, with a smaller share, for the scrub and the mover.
    Background,
}

impl Priority {
    pub(super) const COUNT: usize = Priority::Background as usize + 1;
    pub(super) const OF_USERS: [Priority; 2] = [Priority::Foreground, Priority::Stream];
    /// Those of the long jobs.
    pub(super) const WITH_TURNS: [Priority; 2] = [Priority::Rebuild, Priority::Background];

    pub(super) fn has_turns(self) -> bool {
        Priority::WITH_TURNS.contains(&self)
    }

    pub(super) fn max_threads(self) -> usize {
        match self {
            Priority::Foreground => 8,
            Priority::Check => 2,
            Priority::Stream | Priority::Rebuild | Priority::Background => 1,
        }
    }
}
