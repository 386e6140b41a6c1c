//! Captures the library's log output, so that tests can assert on warnings.
//!
//! The output is kept per thread. A `#[tokio::test]` runs all of its tasks on one thread, so each
//! test sees only its own lines.

use std::cell::RefCell;
use std::sync::Once;

thread_local! {
    /// What this thread has logged since the last [`take_logs`].
    static LINES: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// Appends to the current thread's [`LINES`].
struct ThreadLog;

impl std::io::Write for ThreadLog {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        LINES.with_borrow_mut(|lines| lines.write(bytes))
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

/// Starts to capture events of level INFO and above. Later calls do nothing.
pub fn capture_logs() {
    static STARTED: Once = Once::new();
    STARTED.call_once(|| {
        tracing_subscriber::fmt()
            .with_env_filter("datafusion_cosmosdb=info")
            .with_writer(|| ThreadLog)
            .init()
    });
}

/// Returns what this test has logged since the last call, and clears it.
pub fn take_logs() -> String {
    String::from_utf8(LINES.take()).unwrap()
}
