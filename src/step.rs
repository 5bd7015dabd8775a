//! Long work goes in short steps, so that no lock is held for long and the caller can stop between any two.

/// What one step says about the rest of the work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// It did something, and there may be more to do at once.
    More,
    /// Nothing more can be done for now.
    Done,
}

impl Step {
    pub fn more_if(has_more: bool) -> Step {
        if has_more { Step::More } else { Step::Done }
    }
}
