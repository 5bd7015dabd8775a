//! The label, commit records and log entries: as they are, and behind a checksum that holds.
#![no_main]

use xcodefs::internals::meta::record::{CommitRecord, unseal};
use xcodefs::internals::meta::{Row, log};
use xcodefs::internals::pool::{HealthRecord, Label, PoolId};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let format = log::LogFormat { id: 0, cipher: None };
    let start = log::LogPlace::default();
    let _ = (Label::decode(bytes), unseal::<CommitRecord>(PoolId(1), 0, bytes), format.decode(start, bytes));
    let _ = (CommitRecord::decode(bytes), HealthRecord::decode(bytes));
    let mut label = [b"xcodefs\n", bytes.get(..36).unwrap_or_default()].concat();
    label.extend(crc32fast::hash(&label).to_le_bytes());
    assert!(Label::decode(&label).is_none_or(|decoded| decoded.encode() == label));
    if let Ok(entry) = log::Entry::decode(bytes) {
        assert_eq!(format.decode(start, &format.encode(start, &entry).0).map(|decoded| decoded.0), Some(entry));
    }
});
