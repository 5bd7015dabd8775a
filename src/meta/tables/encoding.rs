//! How a row's value becomes bytes.

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::codec::KeyRing;
use crate::meta::error::MetaError;
use crate::pool::{Event, HealthRecord, MemberId, PoolName};

/// A value that is stored with postcard. That writes no names, so the order of fields and of variants is the format.
pub trait Row: Serialize + DeserializeOwned {
    /// What an error calls it.
    const WHAT: &'static str;

    /// Whether a value from disk is within the bounds that the code relies on.
    fn is_valid(&self) -> bool {
        true
    }

    fn encode(&self) -> Bytes {
        postcard::to_extend(self, Vec::with_capacity(128)).expect("rows are plain data").into()
    }

    fn decode(bytes: &[u8]) -> Result<Self, MetaError> {
        match postcard::from_bytes::<Self>(bytes) {
            Ok(row) if row.is_valid() => Ok(row),
            _ => Err(MetaError::Malformed(Self::WHAT)),
        }
    }
}

impl Row for () {
    const WHAT: &'static str = "a row";
}

impl Row for u64 {
    const WHAT: &'static str = "a number";
}

/// The events that the first release could not read come after the record, where it does not look, each with its
/// place among the others.
impl Row for HealthRecord {
    const WHAT: &'static str = "the record of errors and events";

    fn encode(&self) -> Bytes {
        let mut record = self.clone();
        record.events.retain(|event| event.kind.is_of_first_release());
        let later: Vec<_> =
            self.events.iter().enumerate().filter(|(_, event)| !event.kind.is_of_first_release()).collect();
        let encoded =
            if later.is_empty() { postcard::to_stdvec(&record) } else { postcard::to_stdvec(&(record, later)) };
        encoded.expect("rows are plain data").into()
    }

    fn decode(bytes: &[u8]) -> Result<HealthRecord, MetaError> {
        let (mut record, rest) =
            postcard::take_from_bytes::<HealthRecord>(bytes).map_err(|_| MetaError::Malformed(Self::WHAT))?;
        for (place, event) in postcard::from_bytes::<Vec<(usize, Event)>>(rest).unwrap_or_default() {
            record.events.insert(place.min(record.events.len()), event);
        }
        Ok(record)
    }
}

impl Row for PoolName {
    const WHAT: &'static str = "the pool's name";

    fn is_valid(&self) -> bool {
        PoolName::is_valid(self)
    }
}

impl Row for KeyRing {
    const WHAT: &'static str = "the key slots";

    fn is_valid(&self) -> bool {
        KeyRing::is_valid(self)
    }
}

impl Row for Vec<MemberId> {
    const WHAT: &'static str = "a list of members";
}

/// For the tests that pin the format: `row` is stored as `bytes`, and those read back as `row`.
#[cfg(test)]
#[track_caller]
pub fn assert_stored_as<T: Serialize + DeserializeOwned>(row: &T, bytes: &[u8]) {
    assert_eq!(postcard::to_stdvec(row).unwrap(), bytes, "the disk format has changed");
    assert_eq!(postcard::to_stdvec(&postcard::from_bytes::<T>(bytes).unwrap()).unwrap(), bytes);
}
