//! Codes with one cell in a column: Reed-Muller, single parity, and mirrors.

use super::{CellSet, Family, Shape};

pub(super) fn parity(columns: usize) -> Shape {
    let equations = vec![(0..columns).collect()];
    let family = Family::Systematic(vec![columns - 1]);
    Shape { name: format!("parity:{columns}"), columns, rows: 1, tolerance: 1, equations, family }
}

pub(super) fn mirror(columns: usize) -> Shape {
    let equations = (1..columns).map(|n| vec![0, n]).collect();
    let family = Family::Systematic((1..columns).collect());
    Shape { name: format!("mirror:{columns}"), columns, rows: 1, tolerance: columns - 1, equations, family }
}

/// Column x holds the value at x of a polynomial of degree `order` or less. Such a polynomial sums to zero
/// over any sub-cube with `order + 1` free variables; those are the equations.
pub(super) fn reed_muller(order: u32, variables: u32) -> Shape {
    let columns = 1usize << variables;
    let equations = monomials(order + 1, columns).flat_map(|free| cubes(free, columns)).collect();
    let name = format!("rm:{order},{variables}");
    let tolerance = (1 << (variables - order)) - 1;
    Shape { name, columns, rows: 1, tolerance, equations, family: Family::ReedMuller { order, variables } }
}

/// The products of `degree` variables, as bit masks.
fn monomials(degree: u32, points: usize) -> impl Iterator<Item = usize> {
    (0..points).filter(move |mask| mask.count_ones() == degree)
}

/// The disjoint sub-cubes in which the `free` variables take every value.
fn cubes(free: usize, points: usize) -> impl Iterator<Item = Vec<usize>> {
    let corners = (0..points).filter(move |corner| corner & free == 0);
    corners.map(move |corner| (0..points).filter(|x| x & !free == corner).collect())
}

/// Reed's decoder. From the highest degree down, each sub-cube with no erasure votes on one coefficient.
pub(super) fn majority_decode(order: u32, variables: u32, word: &CellSet, erased: &[usize]) -> Option<CellSet> {
    let points = 1usize << variables;
    let mut residue = word.clone();
    for monomial in (0..=order).rev().flat_map(|degree| monomials(degree, points)) {
        let voters = cubes(monomial, points).filter(|cube| !cube.iter().any(|x| erased.contains(x)));
        let vote = |cube: Vec<usize>| if cube.iter().filter(|&&x| residue[x]).count() % 2 == 1 { 1 } else { -1 };
        match voters.map(vote).sum::<i32>() {
            0 => return None,
            1.. => (0..points).filter(|x| x & monomial == monomial).for_each(|x| residue.toggle(x)),
            _ => {}
        }
    }
    Some(word ^ &residue)
}
