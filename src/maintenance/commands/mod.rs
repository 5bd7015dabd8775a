//! The commands that reshape a pool. Each only checks that it can be done, and commits the new roster or the start of
//! a rebalance. The jobs then do what follows from that.

mod cancel;
mod keys;
mod members;
mod names;
mod offline;
mod rebalance;
mod refusal;
mod room;

pub(super) use cancel::CancelCommand;
pub use cancel::Cancellable;
pub use keys::KeyChange;
pub(super) use keys::KeyCommands;
pub use members::AddOutcome;
pub(super) use members::MemberCommands;
pub(super) use names::is_called;
pub(super) use offline::{OfflineCommands, TakenOnline};
pub(super) use rebalance::RebalanceCommand;
pub use refusal::Refusal;
