//! Every kind of row, changed behind the checksums, and then used by the whole filesystem.
#![no_main]

#[allow(dead_code, reason = "each target uses its own half")]
#[path = "../../tests/simulator/specimen.rs"]
mod specimen;

libfuzzer_sys::fuzz_target!(|edits: Vec<specimen::RowEdit>| specimen::edit_rows(edits));
