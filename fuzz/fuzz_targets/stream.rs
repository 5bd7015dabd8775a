//! A stream for `receive`: any bytes, and a real one whose records are changed behind their checksums.
#![no_main]

#[allow(dead_code, reason = "each target uses its own part")]
#[path = "../../tests/simulator/specimen.rs"]
mod specimen;

libfuzzer_sys::fuzz_target!(|input: (Vec<specimen::StreamEdit>, Option<&[u8]>)| match input {
    (_, Some(bytes)) => specimen::receive_bytes(&[b"xcodefs-send\x01\0\0\0", bytes].concat()),
    (edits, None) => drop(specimen::receive_edited(edits)),
});
