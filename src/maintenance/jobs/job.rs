//! What the scheduler asks of a job.

use super::obstacles::Obstacles;
use crate::fs::Result;
use crate::step::Step;

pub trait BackgroundJob: Send {
    /// Does about one batch of work. [`Step::More`] keeps the less urgent jobs waiting, so it must mean progress.
    fn step(&mut self, obstacles: &mut Obstacles) -> Result<Step>;

    /// Called when the members have changed.
    fn forget_plans(&mut self);
}
