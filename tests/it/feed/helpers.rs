//! Declares and reads a change feed that has a checkpoint.

use serde_json::Value;
use tempfile::TempDir;

use crate::support::*;

/// Returns the statement that declares `t` as the container's change feed, with its checkpoint in
/// `folder`. `extra_options` is empty or starts with a comma.
pub fn checkpointed_feed_ddl(folder: &TempDir, extra_options: &str) -> String {
    change_feed_ddl(
        "t",
        NUMBERED_COLUMNS,
        &format!(
            "'changeFeed.batchCheckpointLocation' '{}'{extra_options}",
            folder.path().display()
        ),
    )
}

/// Starts a fixture whose table `t` is a change feed, and returns it with its checkpoint folder.
pub async fn feed_fixture(documents: Vec<Value>, extra_options: &str) -> (Fixture, TempDir) {
    let (fixture, folder) = (
        Fixture::with_container(documents).await,
        TempDir::new().unwrap(),
    );
    fixture
        .run(&checkpointed_feed_ddl(&folder, extra_options))
        .await;
    (fixture, folder)
}

/// Reads the changes since the checkpoint, which moves it. Returns their `n` values, sorted.
pub async fn read_changes(session: &Session) -> Vec<usize> {
    let mut numbers: Vec<usize> =
        serde_json::from_value::<Vec<[usize; 1]>>(session.sorted_rows("SELECT n FROM t").await)
            .unwrap()
            .concat();
    numbers.sort_unstable();
    numbers
}
