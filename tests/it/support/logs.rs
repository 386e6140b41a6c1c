//! What the library logs. A test runs on one thread, so each has its own lines.

use std::cell::RefCell;
use std::sync::Once;

thread_local! {
    static LINES: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

struct ThreadLog;

impl std::io::Write for ThreadLog {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        LINES.with_borrow_mut(|lines| lines.write(bytes))
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

pub fn capture() {
    static STARTED: Once = Once::new();
    STARTED.call_once(|| {
        tracing_subscriber::fmt()
            .with_env_filter("datafusion_cosmosdb=info")
            .with_writer(|| ThreadLog)
            .init()
    });
}

/// The lines since the last call.
pub fn take_logs() -> String {
    String::from_utf8(LINES.take()).unwrap()
}
