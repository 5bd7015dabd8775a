//! X-Code's kernels against ISA-L, on one core and the same buffers, in alternating rounds.
//!
//! ISA-L is loaded when this runs, so that nothing else needs it.

use std::ffi::{CStr, c_int, c_void};
use std::time::{Duration, Instant};

use xcodefs::code::Code;
use xcodefs::internals::Kernel;
use xcodefs::internals::disk::Buffer;

const CELL_BYTES: usize = 16 << 10;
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

fn main() {
    // SAFETY: these are the signatures in raid.h and erasure_code.h.
    let (pq_gen, init_tables, encode_data): (PqGen, InitTables, EncodeData) =
        unsafe { (isal(c"pq_gen"), isal(c"ec_init_tables"), isal(c"ec_encode_data")) };
    println!("| GB/s of data, {} | xcodefs | ISA-L | ratio |\n|---|---|---|---|", Kernel::current().name());
    for width in [5, 7, 11, 4, 6, 8] {
        let code = Code::parse("xcode", Some(width)).unwrap();
        let (column_bytes, data_bytes) = (code.rows() * CELL_BYTES, code.data_cells().len() * CELL_BYTES);
        let mut array: Vec<Buffer> = (0..width).map(|_| Buffer::dirty(column_bytes)).collect();
        array.iter_mut().for_each(|column| fastrand::fill(column));
        let (len, data) = (column_bytes as c_int, width - 2);
        let (matrix, mut tables): (Vec<u8>, _) = ((2..2 + 2 * data as u8).collect(), vec![0; 64 * data]);
        // SAFETY: the matrix is 2 x data, and the tables have 32 bytes for each of its entries.
        unsafe { init_tables(data as c_int, 2, matrix.as_ptr(), tables.as_mut_ptr()) };
        let (mut encoding, mut decoding) = (Vec::new(), Vec::new());
        for round in 0..ROUNDS {
            let lost = [0, 1 + round % (width - 1)];
            let ours = [
                gigabytes_per_second(data_bytes, || code.encode(&mut array)),
                gigabytes_per_second(data_bytes, || code.decode(&mut array, &lost).unwrap()),
            ];
            let mut pointers: Vec<*mut u8> = array.iter_mut().map(|column| column.as_mut_ptr()).collect();
            let (sources, targets) = (pointers.as_mut_ptr(), pointers.as_mut_ptr().wrapping_add(data));
            // SAFETY: there are `width` aligned buffers of `len` bytes.
            let generate = || assert_eq!(unsafe { pq_gen(width as c_int, len, sources) }, 0);
            // SAFETY: likewise, and the tables were made for these dimensions.
            let multiply = || unsafe { encode_data(len, data as c_int, 2, tables.as_ptr(), sources, targets) };
            encoding.push((ours[0], gigabytes_per_second(data_bytes, generate)));
            decoding.push((ours[1], gigabytes_per_second(data_bytes, multiply)));
        }
        report(&format!("encode, width {width}"), &encoding);
        report(&format!("decode two, width {width}"), &decoding);
    }
}
