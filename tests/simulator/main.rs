//! The real filesystem, store and metadata over simulated disks, compared with a reference tree.

mod chaos;
mod compression;
mod cost;
mod encryption;
mod exhaustive;
mod history;
mod hostile;
mod interleaving;
mod model;
mod recovery;
mod refill;
mod rig;
mod scale;
mod snapshots;
mod space;
mod specimen;
mod streams;
mod tidying;
mod upkeep;
mod workload;
