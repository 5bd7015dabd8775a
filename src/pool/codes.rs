//! The codes that a pool can have. A *floating* one takes its width from the number of members, and also *stands in*
//! for any code that lacks members.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;

use crate::code::{Code, CodeError};

pub const MAX_FLOATING_WIDTH: usize = 17;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FloatingCode {
    X,
    Xi,
}

impl FloatingCode {
    const ALL: [FloatingCode; 2] = [FloatingCode::X, FloatingCode::Xi];

    /// As the roster stores it.
    pub const fn name(self) -> &'static str {
        match self {
            FloatingCode::X => "xcode",
            FloatingCode::Xi => "xicode",
        }
    }

    pub fn named(name: &str) -> Option<FloatingCode> {
        FloatingCode::ALL.into_iter().find(|floating| floating.name() == name)
    }

    /// The one of which `code` is a width.
    pub fn of(code: &Code) -> Option<FloatingCode> {
        let (family, _) = code.name().split_once(':').filter(|_| code.group_columns().is_none())?;
        FloatingCode::named(family)
    }

    /// The one that comes nearest to `tolerance` on so many `members`.
    pub fn nearest(tolerance: usize, members: usize) -> FloatingCode {
        let strongest = FloatingCode::Xi;
        if tolerance >= strongest.tolerance() && members >= strongest.least_width() {
            strongest
        } else {
            FloatingCode::X
        }
    }

    /// Which is also the columns' worth of parity in a stripe.
    pub fn tolerance(self) -> usize {
        match self {
            FloatingCode::X => 2,
            FloatingCode::Xi => 3,
        }
    }

    pub fn least_width(self) -> usize {
        self.tolerance() + 1
    }

    /// The columns' worth of data in its widest stripe on so many `members`, or else in its narrowest.
    pub fn data_columns(self, members: usize) -> usize {
        members.clamp(self.least_width(), MAX_FLOATING_WIDTH) - self.tolerance()
    }

    /// Each width that fits on so many `members`, the widest first.
    pub fn widths(self, members: usize) -> impl Iterator<Item = Arc<Code>> {
        let widths = (self.least_width()..=members.min(MAX_FLOATING_WIDTH)).rev();
        widths.filter_map(move |width| shared_code(&format!("{}:{width}", self.name())).ok())
    }
}

/// The code with the full name `name`. Each is built and checked once in a process.
pub fn shared_code(name: &str) -> Result<Arc<Code>, CodeError> {
    static CODES: LazyLock<Mutex<HashMap<String, Arc<Code>>>> = LazyLock::new(Mutex::default);
    const MAX_CODES: usize = 256;
    if let Some(code) = CODES.lock().get(name) {
        return Ok(code.clone());
    }
    let code = Arc::new(Code::parse(name, None)?);
    let mut codes = CODES.lock();
    if codes.len() < MAX_CODES {
        codes.insert(name.to_owned(), code.clone());
    }
    Ok(code)
}

/// The fewest members on which the roster's code `name` needs no stand-in.
pub fn members_needed(name: &str) -> usize {
    match FloatingCode::named(name) {
        Some(floating) => floating.least_width(),
        None => shared_code(name).map_or(0, |code| code.columns()),
    }
}
