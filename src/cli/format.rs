//! Small pieces of output that several commands share.

use console::{Alignment, measure_text_width, pad_str};

/// The name that a value has in JSON.
pub(super) fn json_name(value: impl serde::Serialize) -> String {
    serde_json::to_value(value).ok().and_then(|value| value.as_str().map(str::to_owned)).unwrap_or_default()
}

/// Columns as wide as their widest cell. Those in `numeric` are set flush right.
pub(super) fn table(rows: &[Vec<String>], numeric: std::ops::Range<usize>) -> Vec<String> {
    let width = |column: usize| {
        rows.iter().filter_map(|row| row.get(column)).map(|cell| measure_text_width(cell)).max().unwrap_or(0)
    };
    let pad = |(column, cell): (usize, &String)| {
        pad_str(cell, width(column), if numeric.contains(&column) { Alignment::Right } else { Alignment::Left }, None)
            .into_owned()
    };
    rows.iter()
        .map(|row| row.iter().enumerate().map(pad).collect::<Vec<_>>().join("  ").trim_end().to_owned())
        .collect()
}
