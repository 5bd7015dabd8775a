//! Verified reads. Every cell that reaches a caller has passed its checksum, whether it was read or decoded.
//!
//! A read tries the cheapest way first:
//!
//! 1. Read-ahead may have the stripe in memory. It lends long ranges, which saves a copy.
//! 2. The cells that hold the bytes are fetched. In place of one whose member is away or late, the cells that decode
//!    it are.
//! 3. If that leaves too few, the slow members are waited for, and only then those that seem to hang.
//! 4. If a checksum fails, the repairer reads the whole stripe from the devices, and mends what it can.

mod ahead;
mod reader;
mod unpack;
mod verified;

pub use reader::Reader;
