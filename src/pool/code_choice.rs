//! Decides whether a pool can use the code that the user asked for.

use super::codes::{FloatingCode, MAX_FLOATING_WIDTH};
use super::error::PoolError;
use super::roster::{MAX_MEMBERS, MIN_MEMBERS};
use crate::code::{Code, CodeError};

/// Checks that a pool of the `members` named can use the code that the user typed, and returns the name to
/// store in the roster.
pub fn choose_code(text: &str, members: &[String]) -> Result<String, PoolError> {
    let count = members.len();
    if !(MIN_MEMBERS..=MAX_MEMBERS).contains(&count) {
        return Err(PoolError::MemberCount(count));
    }
    let fatal = |name: String, columns: Vec<usize>| {
        let name_of = |&n: &usize| members.get(n).cloned().unwrap_or_else(|| format!("member {}", n + 1));
        PoolError::UnsafeCode { name, fatal: columns.iter().map(name_of).collect::<Vec<_>>().join(" and ") }
    };
    let is_width_open = !text.contains(|c: char| c.is_ascii_digit());
    let widest = Code::parse(text, Some(count.min(MAX_FLOATING_WIDTH)));
    if let Some(floating) = widest.ok().and_then(|code| FloatingCode::of(&code)).filter(|_| is_width_open) {
        return Ok(floating.name().to_owned());
    }
    let code = Code::parse(text, Some(count)).map_err(|error| match error {
        CodeError::Unsafe { name, fatal: columns } => fatal(name, columns),
        other => PoolError::Code(other),
    })?;
    if code.tolerance() < 2 {
        return Err(fatal(code.name().to_owned(), code.smallest_fatal_loss()));
    }
    // A product's groups stand for enclosures, so it cannot pick its members freely.
    if code.columns() > count || code.group_columns().is_some() && code.columns() != count {
        return Err(PoolError::CodeWidth { name: code.name().to_owned(), needs: code.columns(), has: count });
    }
    Ok(code.name().to_owned())
}
