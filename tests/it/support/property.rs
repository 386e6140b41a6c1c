//! Repeatable random values for the property tests.
//!
//! Those tests are async, so they generate values in a loop and do not use the `proptest!` macro.

use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::{RngAlgorithm, TestRng, TestRunner};

/// Returns a source of random values with a fixed seed. Set `PROPTEST_SEED` to a number from 0 to
/// 255 to try other cases.
pub fn seeded_runner() -> TestRunner {
    let seed: u8 = std::env::var("PROPTEST_SEED").map_or(1, |seed| seed.parse().unwrap());
    TestRunner::new_with_rng(
        ProptestConfig::default(),
        TestRng::from_seed(RngAlgorithm::ChaCha, &[seed; 32]),
    )
}

/// Returns one random value of a strategy.
pub fn generate<S: Strategy>(strategy: &S, runner: &mut TestRunner) -> S::Value {
    strategy.new_tree(runner).unwrap().current()
}
