//! `codes`. Every figure is computed from the code's equations.

use super::format::table;
use super::{Exit, Failure, Outcome, say};
use crate::code::{CHOICES, Code, CodeError};

const COMPARED: [(&str, &str); 16] = [
    ("xcode:3", "the smallest pool"),
    ("xcode:4", ""),
    ("xcode:5", ""),
    ("xcode:6", ""),
    ("xcode:7", "nearly everything: plain `xcode` takes all members, up to 17"),
    ("xcode:12", ""),
    ("xicode:4", ""),
    ("xicode:6", ""),
    ("xicode:8", "three losses: plain `xicode` takes all members, up to 17"),
    ("xicode:12", ""),
    ("scode:2,5", "other slopes, the same protection"),
    ("lexicode:5", "the shortest stripes"),
    ("lexicode:12", ""),
    ("hexacode", "like xicode:6, and older releases can open it"),
    ("rm:1,3", "like xicode:8 with less room, and older releases can open it"),
    ("xcode:5*parity:3", "enclosures: a whole one, and two more disks"),
];
/// For a name that leaves the width open.
const EXAMPLE_WIDTH: usize = 7;
const MAX_DRAWN_CELLS: usize = 400;

struct Figures {
    data_share: f64,
    xors_per_byte: f64,
    /// Parity cells that change with one data cell: on average, and at most.
    update: (f64, usize),
    /// The cells read to restore the column that needs the most.
    repair_reads: usize,
}

impl Figures {
    fn of(code: &Code) -> Figures {
        let data = code.data_cells().len() as f64;
        let updates: Vec<usize> = code.data_cells().iter().map(|&cell| code.dependents(cell).len()).collect();
        Figures {
            data_share: data / code.cells() as f64,
            xors_per_byte: code.encode_xors() as f64 / data,
            update: (updates.iter().sum::<usize>() as f64 / data, updates.iter().copied().max().unwrap_or(0)),
            repair_reads: (0..code.columns()).map(|column| code.repair_reads(column).len()).max().unwrap_or(0),
        }
    }
}

pub(super) fn run(words: &[String]) -> Outcome {
    let lines = if words.is_empty() { comparison()? } else { explanation(&parse(&words.join(" "))?) };
    say(lines.join("\n")).map(|()| Exit::Done)
}

fn parse(text: &str) -> Result<Code, Failure> {
    let parsed = Code::parse(text, None).or_else(|error| Code::parse(text, Some(EXAMPLE_WIDTH)).map_err(|_| error));
    parsed.map_err(|error| match error {
        CodeError::Unknown(_) => Failure::usage(error.to_string()),
        other => other.into(),
    })
}

fn comparison() -> Result<Vec<String>, Failure> {
    let mut rows = vec![
        ["CODE", "MEMBERS", "SURVIVES", "DATA", "XORS/BYTE", "UPDATE", "REPAIR", "PICK IT FOR"]
            .map(String::from)
            .to_vec(),
    ];
    for (name, purpose) in COMPARED {
        let code = Code::parse(name, None)?;
        let figures = Figures::of(&code);
        rows.push(vec![
            name.to_owned(),
            code.columns().to_string(),
            code.tolerance().to_string(),
            format!("{:.0}%", 100.0 * figures.data_share),
            format!("{:.2}", figures.xors_per_byte),
            format!("{:.2}", figures.update.0),
            format!("{:.2}", figures.repair_reads as f64 / code.rows() as f64),
            purpose.to_owned(),
        ]);
    }
    let notes = [
        String::new(),
        "UPDATE: parity cells that depend on a data cell. REPAIR: bytes read for each byte rebuilt, at the fewest."
            .into(),
        format!("Names: {CHOICES}."),
        "`xcodefs codes CODE` draws one.".into(),
    ];
    Ok([table(&rows, 1..7), notes.to_vec()].concat())
}

fn explanation(code: &Code) -> Vec<String> {
    let figures = Figures::of(code);
    let data = code.data_cells().len();
    let rows = [
        ("members", format!("{}, with {} cells each in a stripe", code.columns(), code.rows())),
        (
            "tolerance",
            format!("any {} lost; scrub locates {} corrupt without checksums", code.tolerance(), code.tolerance() / 2),
        ),
        ("data share", format!("{data}/{} cells, {:.1}%", code.cells(), 100.0 * figures.data_share)),
        ("XORs per byte", format!("{:.2} to encode ({} a stripe)", figures.xors_per_byte, code.encode_xors())),
        ("update cost", format!("{:.2} parity cells for a data cell, {} at most", figures.update.0, figures.update.1)),
        ("repair reads", format!("{} cells for one column, against {data} for the whole stripe", figures.repair_reads)),
    ];
    let rows: Vec<Vec<String>> = rows.into_iter().map(|(name, value)| vec![format!("  {name}"), value]).collect();
    [vec![code.name().to_owned()], table(&rows, 0..0), drawing(code)].concat()
}

/// a to z, then aa, ab and so on.
fn chain_name(n: usize) -> String {
    let last = char::from(b'a' + (n % 26) as u8);
    if n < 26 { last.to_string() } else { format!("{}{last}", chain_name(n / 26 - 1)) }
}

fn drawing(code: &Code) -> Vec<String> {
    let parity: Vec<usize> = (0..code.cells()).filter(|cell| code.data_cells().binary_search(cell).is_err()).collect();
    let has_chains = code.cells() <= MAX_DRAWN_CELLS;
    let label = |cell: usize| match parity.binary_search(&cell) {
        Ok(n) if has_chains => format!("[{}]", chain_name(n).to_uppercase()),
        Ok(_) => "P".into(),
        Err(_) if has_chains => {
            let names =
                code.dependents(cell).into_iter().filter_map(|cell| parity.binary_search(&cell).ok()).map(chain_name);
            names.collect::<Vec<_>>().join(if parity.len() > 26 { "," } else { "" })
        }
        Err(_) => ".".into(),
    };
    let heading: Vec<String> = (1..=code.columns()).map(|column| column.to_string()).collect();
    let rows =
        (0..code.rows()).map(|row| (0..code.columns()).map(|column| label(column * code.rows() + row)).collect());
    let legend = if has_chains {
        "Each column is one member. Parity cell [A] is the XOR of the data cells that are marked a."
    } else {
        "Each column is one member. P is parity, and a dot is data; the chains are too many to draw."
    };
    let array =
        table(&[heading].into_iter().chain(rows).collect::<Vec<_>>(), 0..0).into_iter().map(|line| format!("  {line}"));
    [String::new(), legend.into(), String::new()].into_iter().chain(array).collect()
}
