//! Collects the containers that a statement fails at, so that it can go on with the others.

use crate::error::{Error, ErrorKind, Result};
use crate::warning::warning;

/// Each error, with the name of its container.
#[derive(Default)]
pub(super) struct Failures(Vec<(String, Error)>);

impl Failures {
    /// Returns the value, or keeps the error.
    pub(super) fn keep<T>(&mut self, container: &str, outcome: Result<T>) -> Option<T> {
        outcome
            .map_err(|error| self.0.push((container.to_owned(), error)))
            .ok()
    }

    /// Returns the error of the cost cap, if that has been reached. No other container can follow.
    pub(super) fn cost_cap_error(&self) -> Option<Error> {
        let (_, error) = self
            .0
            .iter()
            .find(|(_, error)| error.kind() == ErrorKind::CostCap)?;
        Some(error.clone())
    }

    /// Fails with the first error, and warns of the others. `summary` is given the containers' names.
    pub(super) fn into_result(self, summary: impl FnOnce(String) -> String) -> Result<()> {
        let names: Vec<&str> = self.0.iter().map(|(name, _)| name.as_str()).collect();
        let Some(((name, first), others)) = self.0.split_first() else {
            return Ok(());
        };
        // Once the cap is reached, every later container has the same error.
        for (name, error) in others
            .iter()
            .filter(|(_, it)| it.kind() != ErrorKind::CostCap || first.kind() != ErrorKind::CostCap)
        {
            warning!("{name}: {error}");
        }
        let summary = summary(names.join(", "));
        Err(first.clone().with_context(&format!("{summary}. {name}")))
    }
}
