//! Both directions of the control socket, and the names of codes, which cross it and are stored on disk.
#![no_main]

use std::io::BufReader;

use xcodefs::code::Code;
use xcodefs::internals::control::{Request, Response, receive};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = receive::<Request>(&mut BufReader::new(bytes), 1 << 20);
    let _ = receive::<Response>(&mut BufReader::new(bytes), 1 << 20);
    if let Ok(code) = Code::parse(&String::from_utf8_lossy(bytes), Some(7)) {
        assert_eq!(Code::parse(code.name(), None).unwrap().equations(), code.equations());
    }
});
