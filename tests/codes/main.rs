//! The codes on plain buffers: the papers' figures, the corrections to them, and every kernel against a
//! naive reference.

mod family;
mod kernels;
mod xcode;
mod xicode;

use fastrand::Rng;
use xcodefs::code::Code;

type Array = Vec<Vec<u8>>;

fn code(name: &str) -> Code {
    Code::parse(name, None).unwrap()
}

fn blank(code: &Code, cell_bytes: usize) -> Array {
    vec![vec![0; code.rows() * cell_bytes]; code.columns()]
}

fn encoded(code: &Code, cell_bytes: usize, seed: u64) -> Array {
    let (mut array, mut rng) = (blank(code, cell_bytes), Rng::with_seed(seed));
    array.iter_mut().for_each(|column| rng.fill(column));
    code.encode(&mut array);
    array
}

fn parity_cells(code: &Code) -> Vec<usize> {
    (0..code.columns() * code.rows()).filter(|cell| !code.data_cells().contains(cell)).collect()
}

/// Every set of `size` numbers below `n`.
fn subsets(n: usize, size: usize) -> Vec<Vec<usize>> {
    match size {
        0 => vec![Vec::new()],
        _ => (0..n)
            .flat_map(|last| subsets(last, size - 1).into_iter().map(move |set| [set, vec![last]].concat()))
            .collect(),
    }
}

/// Whether the array comes back after `lost` have been overwritten.
fn survives(code: &Code, array: &Array, lost: &[usize]) -> bool {
    let mut damaged = array.clone();
    lost.iter().for_each(|&column| damaged[column].fill(0x5a));
    let is_decoded = code.decode(&mut damaged, lost).is_ok();
    assert!(!is_decoded || damaged == *array, "{code:?} decodes {lost:?} wrongly");
    is_decoded
}

/// Encodes one-byte cells from rows of digits, and returns all the rows.
fn encode_rows(code: &Code, rows: &[&str]) -> Vec<String> {
    let mut array = blank(code, 1);
    for (row, digits) in rows.iter().enumerate() {
        digits.bytes().zip(&mut array).for_each(|(digit, column)| column[row] = digit - b'0');
    }
    code.encode(&mut array);
    (0..code.rows()).map(|row| array.iter().map(|column| column[row].to_string()).collect()).collect()
}
