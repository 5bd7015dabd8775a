//! The kernels of X-Code and XI-Code against ISA-L, on one core and the same buffers, in alternating rounds.
//!
//! ISA-L is loaded when this runs, so that nothing else needs it.

use std::ffi::{CStr, c_int, c_void};
use std::sync::Arc;
use std::time::{Duration, Instant};

use xcodefs::code::Code;
use xcodefs::internals::Kernel;
use xcodefs::internals::disk::Buffer;
use xcodefs::internals::store::Geometry;
use xcodefs::internals::tuning::Tuning;

const ROUNDS: usize = 15;
const ROUND: Duration = Duration::from_millis(20);

type PqGen = unsafe extern "C" fn(c_int, c_int, *mut *mut u8) -> c_int;
type InitTables = unsafe extern "C" fn(c_int, c_int, *const u8, *mut u8);
type EncodeData = unsafe extern "C" fn(c_int, c_int, c_int, *const u8, *mut *mut u8, *mut *mut u8);

/// # Safety
/// `F` is the function pointer type of `name`.
unsafe fn isal<F>(name: &CStr) -> F {
    // SAFETY: both arguments are C strings.
    let symbol: *mut c_void =
        unsafe { libc::dlsym(libc::dlopen(c"libisal.so.2".as_ptr(), libc::RTLD_NOW), name.as_ptr()) };
    assert!(!symbol.is_null(), "ISA-L is not installed: run `make bench`");
    // SAFETY: the caller's promise.
    unsafe { std::mem::transmute_copy(&symbol) }
}

fn gigabytes_per_second(bytes: usize, mut pass: impl FnMut()) -> f64 {
    let (start, mut passes) = (Instant::now(), 0);
    while start.elapsed() < ROUND {
        pass();
        passes += 1;
    }
    (passes * bytes) as f64 / start.elapsed().as_secs_f64() / 1e9
}

fn report(what: &str, rounds: &[(f64, f64)]) {
    let sorted = |value: fn(&(f64, f64)) -> f64| {
        let mut values: Vec<f64> = rounds.iter().map(value).collect();
        values.sort_by(f64::total_cmp);
        values
    };
    let (ours, peer, ratio) = (sorted(|round| round.0), sorted(|round| round.1), sorted(|round| round.0 / round.1));
    let middle = ROUNDS / 2;
    println!(
        "| {what} | {:.1} | {:.1} | {:.2} ({:.2}-{:.2}) |",
        ours[middle],
        peer[middle],
        ratio[middle],
        ratio[0],
        ratio[ROUNDS - 1]
    );
}

/// As a pool would choose it.
fn cell_bytes(code: &Arc<Code>) -> usize {
    Geometry::choose(code.clone(), Vec::new(), Tuning::default().cell_bytes, false).cell_bytes
}

fn main() {
    // SAFETY: these are the signatures in raid.h and erasure_code.h.
    let (pq_gen, init_tables, encode_data): (PqGen, InitTables, EncodeData) =
        unsafe { (isal(c"pq_gen"), isal(c"ec_init_tables"), isal(c"ec_encode_data")) };
    println!("| GB/s of data, {} | xcodefs | ISA-L | ratio |\n|---|---|---|---|", Kernel::current().name());
    let twofold = [5, 7, 11, 4, 6, 8].map(|width| ("xcode", width));
    for (family, width) in twofold.into_iter().chain([5, 6, 7, 8, 10, 12, 17].map(|width| ("xicode", width))) {
        let code = Arc::new(Code::parse(family, Some(width)).unwrap());
        let cell_bytes = cell_bytes(&code);
        let (column_bytes, data_bytes) = (code.rows() * cell_bytes, code.data_cells().len() * cell_bytes);
        let mut array: Vec<Buffer> = (0..width).map(|_| Buffer::dirty(column_bytes)).collect();
        array.iter_mut().for_each(|column| fastrand::fill(column));
        let parities = code.tolerance();
        let (len, data) = (column_bytes as c_int, width - parities);
        let matrix: Vec<u8> = (2..2 + (parities * data) as u8).collect();
        let mut tables = vec![0; 32 * matrix.len()];
        // SAFETY: the matrix is parities x data, and the tables have 32 bytes for each of its entries.
        unsafe { init_tables(data as c_int, parities as c_int, matrix.as_ptr(), tables.as_mut_ptr()) };
        let (mut encoding, mut decoding) = (Vec::new(), Vec::new());
        for round in 0..ROUNDS {
            let lost: Vec<usize> = (0..parities - 1).chain([parities - 1 + round % (data + 1)]).collect();
            let ours = [
                gigabytes_per_second(data_bytes, || code.encode(&mut array)),
                gigabytes_per_second(data_bytes, || code.decode(&mut array, &lost).unwrap()),
            ];
            let mut pointers: Vec<*mut u8> = array.iter_mut().map(|column| column.as_mut_ptr()).collect();
            let (sources, targets) = (pointers.as_mut_ptr(), pointers.as_mut_ptr().wrapping_add(data));
            // SAFETY: there are `width` aligned buffers of `len` bytes.
            let generate = || assert_eq!(unsafe { pq_gen(width as c_int, len, sources) }, 0);
            // SAFETY: likewise, and the tables were made for these dimensions.
            let multiply =
                || unsafe { encode_data(len, data as c_int, parities as c_int, tables.as_ptr(), sources, targets) };
            let multiplying = gigabytes_per_second(data_bytes, multiply);
            encoding
                .push((ours[0], if parities == 2 { gigabytes_per_second(data_bytes, generate) } else { multiplying }));
            decoding.push((ours[1], multiplying));
        }
        report(&format!("encode, {}", code.name()), &encoding);
        report(&format!("decode {parities} columns, {}", code.name()), &decoding);
    }
}
