//! The real filesystem, store and metadata over simulated disks, compared with a reference tree.

mod chaos;
mod cost;
mod exhaustive;
mod history;
mod hostile;
mod interleaving;
mod model;
mod recovery;
mod rig;
mod scale;
mod space;
mod specimen;
mod tidying;
mod workload;
