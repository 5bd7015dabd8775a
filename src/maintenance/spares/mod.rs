//! Spares: `stock` knows them and checks that they work, and `takeover` decides when one takes a member's place.

mod stock;
mod takeover;

pub use stock::Spare;
pub(super) use stock::SpareStock;
pub(super) use takeover::Takeover;
