//! Any bytes of any file, on any or all of the members.
#![no_main]

#[allow(dead_code, reason = "each target uses its own half")]
#[path = "../../tests/simulator/specimen.rs"]
mod specimen;

libfuzzer_sys::fuzz_target!(|edits: Vec<specimen::FileEdit>| specimen::edit_files(edits));
