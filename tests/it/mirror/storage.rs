//! A mirror's folder: its versions, its upkeep, other writers and the stored format.

use serde_json::{Value, json};

use super::helpers::*;
use crate::support::*;

fn commit_file(version: u64) -> String {
    format!("db/t/_delta_log/{version:020}.json")
}

/// Returns the ids in all the data files, whether or not their rows are deleted.
async fn ids_on_disk(mirrored: &Mirrored) -> Value {
    let read = |name: &String| format!("SELECT id FROM '{}/{name}'", mirrored.folder.path("db/t"));
    let files: Vec<String> = mirrored.data_files().iter().map(read).collect();
    Session::for_files()
        .sorted_rows(&files.join(" UNION "))
        .await
}

#[tokio::test]
async fn vacuum_erases_deleted_documents_and_earlier_versions() {
    let mirrored = Mirrored::new(&numbered(0..40)).await;
    mirrored.db.delete("t", &numbered(7..8)).await;
    mirrored.refresh().await;
    mirrored.folder.write("db/t/notes.txt", "mine");
    assert!(ids_on_disk(&mirrored).await.to_string().contains(r#""7""#));
    let offline = mirrored.offline().await;
    offline.run("VACUUM m").await;
    assert_eq!(
        ids_on_disk(&mirrored).await,
        mirrored.sorted_rows("SELECT id FROM cosmos.db.t").await
    );
    assert_eq!(mirrored.folder.list("db/t/_delta_log").len(), 3);
    assert_eq!(mirrored.folder.read("db/t/notes.txt"), "mine");
    assert_contains(
        &offline.error("SELECT * FROM mirror_at('m', 1)").await,
        &["it has 2 to 2"],
    );
    mirrored.db.delete("t", &numbered(8..9)).await;
    assert_eq!(mirrored.refresh().await, json!([3, 0, 1]));
    let history = mirrored.rows_in_order("DESCRIBE HISTORY m").await;
    let without_time = |row: &Value| json!([row[0], row[2], row[3], row[4], row[5]]);
    let history: Value = history
        .as_array()
        .unwrap()
        .iter()
        .map(without_time)
        .collect();
    assert_eq!(
        history,
        json!([[3, "REFRESH", 0, 1, 38], [2, "VACUUM", 0, 0, 39]])
    );
}

#[tokio::test]
async fn a_vacuum_that_loses_to_another_writer_goes_on_in_smaller_commits() {
    let mirrored = Mirrored::new(&numbered(0..80)).await;
    mirrored.db.delete("t", &numbered(0..6)).await;
    mirrored.refresh().await;
    let mut vacuum = std::pin::pin!(mirrored.run("VACUUM m"));
    while mirrored.data_files().len() == 2 {
        assert!(futures::poll!(&mut vacuum).is_pending());
        tokio::task::yield_now().await;
    }
    mirrored
        .folder
        .write(&commit_file(2), r#"{"commitInfo":{}}"#);
    vacuum.await;
    let history = mirrored.rows_in_order("DESCRIBE HISTORY m").await;
    assert_eq!(
        json!([history[0][0], history[0][2], history[1]]),
        json!([4, "VACUUM", null])
    );
    assert_eq!(
        ids_on_disk(&mirrored).await,
        mirrored.sorted_rows("SELECT id FROM cosmos.db.t").await
    );
}

#[tokio::test]
async fn small_files_are_merged_and_versions_are_kept_for_the_retention() {
    for (retention, kept) in [("7 days", 25), ("0s", 2)] {
        let mirrored = Mirrored::unloaded(1, Deletes::InFeed, json!({}), &numbered(0..50)).await;
        // A later session refreshes under the retention that the mirror has kept.
        let first = Session::new(mirrored.options());
        first
            .run(&mirrored.create(&format!("'mirror.retention' '{retention}'")))
            .await;
        mirrored.load().await;
        for version in 1..25 {
            mirrored
                .db
                .upsert("t", &numbered(49 + version..50 + version))
                .await;
            mirrored
                .db
                .delete("t", &numbered(version..version + 1))
                .await;
            assert_eq!(mirrored.refresh().await, json!([version, 1, 1]));
        }
        let offline = mirrored.offline().await;
        mirrored.assert_mirrors(&offline).await;
        assert_eq!(offline.row_count("DESCRIBE HISTORY m").await, kept);
        for version in 25 - kept..25 {
            let rows = offline
                .sorted_rows(&format!(
                    "SELECT count(*), max(n) FROM mirror_at('m', {version})"
                ))
                .await;
            assert_eq!(rows, json!([[50, 49 + version]]));
        }
        assert_eq!(mirrored.data_files().len() < 10, kept == 2);
        assert!(
            mirrored
                .folder
                .list("db/t/_delta_log")
                .iter()
                .any(|it| it.ends_with("checkpoint.parquet"))
        );
    }
}

#[tokio::test]
async fn loads_refreshes_and_vacuums_at_once_lose_and_double_nothing() {
    let mirrored = Mirrored::unloaded(2, Deletes::ByCounts, json!({}), &numbered(0..30)).await;
    let (a, b, c) = tokio::join!(
        mirrored.attached(),
        mirrored.attached(),
        mirrored.attached()
    );
    for (round, third) in ["REFRESH MIRROR m", "VACUUM m", "REFRESH MIRROR m FULL"]
        .into_iter()
        .cycle()
        .take(6)
        .enumerate()
    {
        mirrored
            .db
            .upsert("t", &numbered(round * 10 + 5..round * 10 + 40))
            .await;
        mirrored.db.delete("t", &numbered(round..round + 1)).await;
        tokio::join!(
            a.run("REFRESH MIRROR m"),
            b.run("REFRESH MIRROR m"),
            c.run(third)
        );
        mirrored.assert_mirrors(&mirrored.offline().await).await;
    }
}

#[tokio::test]
async fn another_programs_commit_is_accepted_only_if_it_changes_no_data() {
    let mirrored = Mirrored::new(&numbered(0..10)).await;
    mirrored.folder.write(
        &commit_file(1),
        r#"{"commitInfo":{"operation":"VACUUM END"}}"#,
    );
    mirrored.db.upsert("t", &numbered(10..11)).await;
    assert_eq!(mirrored.refresh().await, json!([2, 1, 0]));
    let remove = json!({ "remove": { "path": mirrored.data_files()[0], "dataChange": true } });
    mirrored.folder.write(&commit_file(3), remove.to_string());
    for sql in ["SELECT * FROM m", "REFRESH MIRROR m", "VACUUM m"] {
        assert_contains(
            &mirrored.attached().await.error(sql).await,
            &["another program has changed", "FULL"],
        );
    }
    mirrored.attached().await.run("REFRESH MIRROR m FULL").await;
    mirrored.assert_mirrors(&mirrored).await;
    let features =
        json!({ "minReaderVersion": 3, "minWriterVersion": 7, "readerFeatures": ["v2Checkpoint"] });
    mirrored
        .folder
        .write(&commit_file(5), json!({ "protocol": features }).to_string());
    assert_contains(
        &mirrored.error("SELECT * FROM m").await,
        &["need v2Checkpoint"],
    );
}

#[tokio::test]
async fn a_log_that_another_program_has_shortened_is_still_refreshed() {
    let mirrored = Mirrored::new(&[]).await;
    for version in 1..=20 {
        mirrored
            .db
            .upsert("t", &numbered(version..version + 1))
            .await;
        assert_eq!(mirrored.refresh().await, json!([version, 1, 0]));
        if version == 12 {
            for old in 0..10 {
                std::fs::remove_file(mirrored.folder.path(&commit_file(old))).unwrap();
            }
            assert_eq!(mirrored.row_count("DESCRIBE HISTORY m").await, 3);
        }
    }
    assert_eq!(
        mirrored.row_count("SELECT * FROM mirror_at('m', 10)").await,
        10
    );
}

#[tokio::test]
async fn a_refresh_whose_version_has_been_cleaned_up_meanwhile_starts_again() {
    let mirrored = Mirrored::new(&numbered(0..10)).await;
    let other = std::sync::Arc::new(mirrored.offline().await);
    mirrored.db.upsert("t", &numbered(10..11)).await;
    mirrored
        .proxy
        .script(RequestKind::Query, move |request, number| {
            let other = std::sync::Arc::clone(&other);
            async move {
                if number == 1 {
                    other.run("VACUUM m").await;
                    other.run("VACUUM m").await;
                }
                Some(request.forward().await)
            }
        });
    assert_eq!(mirrored.refresh().await, json!([3, 1, 0]));
    mirrored.assert_mirrors(&mirrored.offline().await).await;
}

#[tokio::test]
async fn a_damaged_or_missing_file_is_an_error_that_names_it() {
    let mirrored = Mirrored::new(&numbered(0..40)).await;
    mirrored.db.delete("t", &numbered(0..1)).await;
    mirrored.refresh().await;
    let mut names = mirrored.folder.list("db/t");
    names.retain(|name| !name.starts_with('_'));
    names.push(commit_file(0).replace("db/t/", ""));
    assert_eq!(names.len(), 4);
    for name in names {
        let path = mirrored.folder.path(&format!("db/t/{name}"));
        let contents = std::fs::read(&path).unwrap();
        for damaged in [None, Some(&contents[..contents.len() - 3])] {
            damaged
                .map_or_else(
                    || std::fs::remove_file(&path),
                    |bytes| std::fs::write(&path, bytes),
                )
                .unwrap();
            let session = Session::for_files();
            let read = async {
                session.try_run(&mirrored.create(NO_DELAY)).await?;
                session.run(ANY_AGE).await;
                session.try_run("SELECT sum(n) FROM m").await
            };
            assert_contains(&read.await.unwrap_err().to_string(), &[&name]);
        }
        std::fs::write(&path, contents).unwrap();
    }
}

#[tokio::test]
async fn the_state_holds_no_secret_and_a_newer_format_is_refused() {
    let mirrored = Mirrored::new(&with_ids(json!([{ "phone": 55501234 }]))).await;
    let commit = mirrored.folder.read(&commit_file(0));
    assert!(!commit.contains("55501234"));
    assert!(!commit.contains(ACCOUNT_KEY) && !commit.contains("127.0.0.1"));
    mirrored.folder.write(
        &commit_file(0),
        commit.replace(r#"formatVersion\":1"#, r#"formatVersion\":2"#),
    );
    let error = Session::for_files().error(&mirrored.create(NO_DELAY)).await;
    assert_contains(&error, &["format version 2, which needs a newer release"]);
}

/// The folder was written by the release that introduced format 1, and must never be changed.
#[tokio::test]
async fn a_mirror_of_format_1_opens() {
    let (session, folder) = (
        Session::for_files(),
        concat!(env!("CARGO_MANIFEST_DIR"), "/tests/stored/mirror_1"),
    );
    session
        .run(&format!(
            "CREATE MIRROR IF NOT EXISTS m FROM cosmos.db.t LOCATION '{folder}'"
        ))
        .await;
    session.run(ANY_AGE).await;
    let rows = session
        .sorted_rows(r#"SELECT id, n, "N", o."a b", tags FROM m WHERE id IN ('1', '2')"#)
        .await;
    assert_eq!(
        rows,
        json!([["1", null, "x", true, ["a"]], ["2", 2, "x", true, ["a"]]])
    );
    let counts = "SELECT (SELECT count(*) FROM m) AS now, (SELECT count(*) FROM mirror_at('m', 1))";
    assert_eq!(session.sorted_rows(counts).await, json!([[19, 20]]));
}
