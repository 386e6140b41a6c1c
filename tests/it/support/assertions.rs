//! Assertions that the standard library lacks.

use std::time::Duration;

/// Asserts that `text` contains every one of `parts`, in any order.
#[track_caller]
pub fn assert_contains(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in: {text}");
    }
}

/// Polls a condition that another task or process will make true. Panics after about a minute.
pub async fn wait_until(mut condition: impl AsyncFnMut() -> bool) {
    for _ in 0..3000 {
        if condition().await {
            return;
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    panic!("the condition never became true");
}
