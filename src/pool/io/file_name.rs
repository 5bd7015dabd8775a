//! The names of the files on a member.

use crate::disk::Area;

/// A file of a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum FileName {
    Meta(&'static str),
    Column { epoch: u64, counter: u64 },
}

impl FileName {
    pub(in crate::pool) fn location(self) -> (Area, String) {
        match self {
            FileName::Meta(name) => (Area::Meta, name.to_owned()),
            FileName::Column { epoch, counter } => (Area::Data, format!("{epoch:08x}-{counter:08x}")),
        }
    }

    /// The column file with exactly this name.
    pub fn parse_column(name: &str) -> Option<FileName> {
        let (epoch, counter) = name.split_once('-')?;
        let epoch = u64::from_str_radix(epoch, 16).ok()?;
        let counter = u64::from_str_radix(counter, 16).ok()?;
        let column = FileName::Column { epoch, counter };
        (column.location().1 == name).then_some(column)
    }
}
