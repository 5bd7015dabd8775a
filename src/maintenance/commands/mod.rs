//! The commands that reshape a pool. Each only checks that it can be done, and commits the new roster or the start of
//! a rebalance. The jobs then do what follows from that.

mod members;
mod rebalance;
mod refusal;
mod room;

pub use members::AddOutcome;
pub(super) use members::MemberCommands;
pub(super) use rebalance::RebalanceCommand;
pub use refusal::Refusal;
