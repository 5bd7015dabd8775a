//! Why a member is out of service, or a path holds none.

use std::fmt;

use serde::{Deserialize, Serialize};

/// In JSON it is its text. A command reads the texts of older daemons too, so those of the named variants never change.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", from = "String")]
pub enum Problem {
    TooFull,
    /// The directory holds nothing.
    Empty,
    /// The directory holds something, but no label.
    Unlabelled,
    Foreign,
    Former,
    Busy,
    /// The member is in the roster, and nobody watches the path where it was last seen.
    NotNamed,
    /// Likewise, where the members are searched for.
    NotFound,
    /// The rows that would show whether it was written apart cannot be read, so it may not join.
    HistoryUnreadable,
    Offline,
    Spare,
    /// One that is only shown. No code depends on its text.
    Other(String),
}

impl Problem {
    const NAMED: [Problem; 11] = [
        Problem::TooFull,
        Problem::Empty,
        Problem::Unlabelled,
        Problem::Foreign,
        Problem::Former,
        Problem::Busy,
        Problem::NotNamed,
        Problem::NotFound,
        Problem::HistoryUnreadable,
        Problem::Offline,
        Problem::Spare,
    ];

    pub fn other(text: impl ToString) -> Problem {
        Problem::Other(text.to_string())
    }

    fn text(&self) -> &str {
        match self {
            Problem::TooFull => "its disk is too full for the metadata",
            Problem::Empty => "it is empty: is its disk mounted?",
            Problem::Unlabelled => "it has no xcodefs label: is the member a directory inside it?",
            Problem::Foreign => "ignored: it belongs to another pool",
            Problem::Former => "ignored: it was replaced or removed, and is no longer a member of this pool",
            Problem::Busy => "another process holds its lock",
            Problem::NotNamed => "its last path was not among those given",
            Problem::HistoryUnreadable => "it waits to join until the pool's history can be read",
            Problem::NotFound => "it was not found on any mounted disk",
            Problem::Offline => "it was taken offline",
            Problem::Spare => "it is a spare",
            Problem::Other(text) => text,
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.text())
    }
}

impl From<Problem> for String {
    fn from(problem: Problem) -> String {
        problem.to_string()
    }
}

/// For reading JSON.
impl From<String> for Problem {
    fn from(text: String) -> Problem {
        Problem::NAMED.into_iter().find(|named| named.text() == text).unwrap_or(Problem::Other(text))
    }
}
