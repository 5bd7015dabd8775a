//! Every kind of row, changed behind the checksums, and then used by the whole filesystem.
#![no_main]

mod specimen;

use xcodefs::internals::meta::{MetaError, Table};

libfuzzer_sys::fuzz_target!(|edits: Vec<(u8, bool, u8, u8, Vec<u8>)>| {
    let fs = specimen::open(&specimen::machine()).unwrap();
    let _ = fs.meta.change(|rows| {
        let mut all = Vec::new();
        for prefix in Table::ALL.map(Table::key) {
            all.extend(rows.scan_from(&prefix, &prefix)?.flatten());
        }
        for (row, is_key, at, removed, inserted) in edits.into_iter().take(4) {
            let (key, value) = &all[usize::from(row) % all.len()];
            let mut bytes = if is_key { key.fields().to_vec() } else { value.to_vec() };
            let at = usize::from(at) % (bytes.len() + 1);
            bytes.splice(at..bytes.len().min(at + usize::from(removed % 4)), inserted);
            match is_key {
                true => rows.set(key.table().unwrap().key().bytes(&bytes), Some(value.clone())),
                false => rows.set(key.clone(), Some(bytes.into())),
            }
        }
        Ok::<(), MetaError>(())
    });
    specimen::tour(fs);
});
