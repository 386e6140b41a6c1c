//! Words the error for a clause that is refused.

use datafusion::error::Result;

use crate::error::invalid;

/// The hint for a clause that has no equivalent.
pub(super) const LEAVE_OUT: &str = "leave it out";

/// Fails, with the name of a clause and what to type instead.
pub(super) fn refuse(clause: &str, hint: &str) -> Result<()> {
    Err(invalid!("{clause} is not supported: {hint}").into())
}

/// Refuses the first of these clauses that is used.
pub(super) fn refuse_any(clauses: &[(bool, &str, &str)]) -> Result<()> {
    let used = clauses.iter().find(|(is_used, ..)| *is_used);
    used.map_or(Ok(()), |(_, clause, hint)| refuse(clause, hint))
}
