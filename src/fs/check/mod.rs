//! Looks at the whole filesystem, and changes nothing: for `check` and for `status`.

mod consistency;
mod damage;
mod rules;
mod snapshot_damage;
mod snapshots;

pub(super) use consistency::check_consistency;
pub use damage::Damage;
pub(super) use damage::DamageFinder;
