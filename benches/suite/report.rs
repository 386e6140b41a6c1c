//! Checks measured values against their targets.

use std::ops::RangeBounds;
use std::process::ExitCode;

/// Counts the targets that were missed.
#[derive(Default)]
pub struct Report {
    missed: usize,
}

impl Report {
    /// Prints a value and whether it is within its target range.
    pub fn check(
        &mut self,
        what: &str,
        value: f64,
        target: impl RangeBounds<f64> + std::fmt::Debug,
    ) {
        let is_met = target.contains(&value);
        self.missed += usize::from(!is_met);
        println!(
            "{} {what}: {value:.3} (target {target:?})",
            if is_met { "met   " } else { "MISSED" }
        );
    }

    /// Prints the number of missed targets, and returns a failure if there are any.
    pub fn finish(self) -> ExitCode {
        println!("\n{} targets missed", self.missed);
        if self.missed == 0 {
            ExitCode::SUCCESS
        } else {
            ExitCode::FAILURE
        }
    }
}
