use xcodefs::code::Code;
use xcodefs::internals::Kernel;

use crate::{Array, code, encoded, subsets, survives};

/// Byte by byte, straight from the equations.
fn satisfies_equations(code: &Code, array: &Array) -> bool {
    let cell_bytes = array[0].len() / code.rows();
    let byte = |cell: usize, n: usize| array[cell / code.rows()][cell % code.rows() * cell_bytes + n];
    code.equations()
        .iter()
        .all(|equation| (0..cell_bytes).all(|n| equation.iter().fold(0, |sum, &cell| sum ^ byte(cell, n)) == 0))
}

#[test]
fn every_kernel_encodes_and_decodes_every_loss_pattern() {
    let others = ["scode:2,5", "lexicode:5", "lexicode:21", "hexacode", "rm:1,3", "mirror:3", "parity:3*parity:3"];
    let names = (3..=24)
        .map(|width| format!("xcode:{width}"))
        .chain([4, 7, 10, 14].map(|width| format!("xicode:{width}")))
        .chain(others.map(String::from));
    for code in names.map(|name| code(&name)) {
        for (kernel, in_one_pass) in
            Kernel::available().into_iter().flat_map(|kernel| [(kernel, true), (kernel, false)])
        {
            kernel.select(in_one_pass);
            // Shorter than a vector, whole vectors, and vectors with a tail.
            for cell_bytes in if code.columns() > 13 { vec![333] } else { vec![1, 512, 4941] } {
                let array = encoded(&code, cell_bytes, 1);
                assert!(satisfies_equations(&code, &array), "{code:?} on {kernel:?}");
                for lost in (1..=code.tolerance()).flat_map(|size| subsets(code.columns(), size)) {
                    assert!(survives(&code, &array, &lost), "{code:?} on {kernel:?} without {lost:?}");
                }
            }
        }
    }
}

#[test]
fn the_widest_kernel_that_the_processor_has_is_the_default() {
    let flags = std::fs::read_to_string("/proc/cpuinfo").unwrap();
    let widest = [(" avx512f", "avx512"), (" avx2", "avx2")].into_iter().find(|(flag, _)| flags.contains(flag));
    assert_eq!(Kernel::current().name(), widest.map_or("portable", |widest| widest.1));
}
