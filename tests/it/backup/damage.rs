//! A backup that has lost a file, or a part of one, never gives a smaller restore.

use std::fs;

use serde_json::json;

use super::helpers::*;
use crate::support::*;

const RESTORE: &str = "RESTORE DATABASE cosmos.copy FROM '$b'";

/// Returns a backup with three versions and a deletion vector.
async fn with_history() -> BackedUp {
    let backed_up = BackedUp::new(&numbered(0..40)).await;
    backed_up.db.delete("t", &numbered(0..2)).await;
    backed_up.db.upsert("t", &numbered(40..42)).await;
    backed_up.back_up().await;
    backed_up
        .db
        .upsert("t", &[json!({ "id": "5", "pk": "k5" })])
        .await;
    backed_up.back_up().await;
    backed_up
}

#[tokio::test]
async fn any_damage_is_an_error_that_names_its_file_or_does_no_harm() {
    let backed_up = with_history().await;
    let files = ["b", "b/t", "b/t/_delta_log", "b/t/_cosmos"]
        .into_iter()
        .flat_map(|folder| {
            let names = backed_up
                .folder
                .list(folder)
                .into_iter()
                .filter(|name| name.contains('.'));
            names.map(move |name| (format!("{folder}/{name}"), name))
        });
    let (files, mut refused) = (Vec::from_iter(files), 0);
    for (file, name) in &files {
        let path = backed_up.folder.path(file);
        let whole = fs::read(&path).unwrap();
        let mut damaged = vec![
            None,
            Some(Vec::new()),
            Some(whole[..whole.len() / 2].to_vec()),
        ];
        if name.ends_with(".json") {
            let lines = whole
                .trim_ascii_end()
                .iter()
                .rposition(|byte| *byte == b'\n');
            damaged.extend(lines.map(|end| Some(whole[..=end].to_vec())));
        } else {
            let mut flipped = whole.clone();
            flipped[whole.len() / 3] ^= 1;
            damaged.push(Some(flipped));
        }
        for (kind, contents) in damaged.into_iter().enumerate() {
            contents
                .map_or_else(|| fs::remove_file(&path), |it| fs::write(&path, it))
                .unwrap();
            match backed_up.try_run(&backed_up.sql(RESTORE)).await {
                Err(error) => {
                    let is_shortened_log = kind == 3 && file.contains("_delta_log");
                    assert_contains(
                        &error.to_string(),
                        &[if is_shortened_log { "_delta_log" } else { name }],
                    );
                    assert_eq!(backed_up.row_count("SHOW DATABASES").await, 1);
                    refused += 1;
                }
                Ok(_) => {
                    assert_eq!(
                        backed_up
                            .row_count("SELECT * FROM cosmos_diff('cosmos.db.t', 'cosmos.copy.t')")
                            .await,
                        0,
                        "{file} {kind}"
                    );
                    backed_up.run("DROP DATABASE cosmos.copy CASCADE").await;
                }
            }
        }
        fs::write(&path, whole).unwrap();
    }
    assert!(refused > 3 * (files.len() - 3), "{refused} of {files:?}");
}

#[tokio::test]
async fn a_backup_reports_a_lost_file_and_full_mends_it() {
    let backed_up = with_history().await;
    let name = backed_up
        .folder
        .list("b/t")
        .into_iter()
        .find(|it| it.ends_with(".parquet"))
        .unwrap();
    fs::remove_file(backed_up.folder.path(&format!("b/t/{name}"))).unwrap();
    assert_contains(
        &backed_up.error(&backed_up.sql(BACKUP)).await,
        &[&name, "BACKUP ... FULL"],
    );
    fs::remove_file(backed_up.folder.path("b/_backup.json")).unwrap();
    backed_up
        .run(&backed_up.sql(&format!("{BACKUP} FULL")))
        .await;
    assert_eq!(backed_up.scalar(&backed_up.sql(RESTORE)).await, 40);
}

#[tokio::test]
async fn a_backup_reports_a_damaged_file_and_a_lost_commit() {
    let backed_up = BackedUp::new(&numbered(0..3)).await;
    let files = backed_up.folder.list("b/t");
    let name = files.iter().find(|it| it.ends_with(".parquet")).unwrap();
    let path = backed_up.folder.path(&format!("b/t/{name}"));
    let mut bytes = fs::read(&path).unwrap();
    bytes[20] ^= 1;
    fs::write(path, bytes).unwrap();
    let (backup, full) = (
        backed_up.sql(BACKUP),
        backed_up.sql(&format!("{BACKUP} FULL")),
    );
    assert_contains(&backed_up.error(&backup).await, &[name, "checksum", "FULL"]);
    backed_up
        .run(&backed_up.sql("CREATE MIRROR IF NOT EXISTS m FROM cosmos.db.t LOCATION '$b/t'"))
        .await;
    assert_contains(
        &backed_up.error("SELECT * FROM mirror_at('m', 0)").await,
        &[name, "checksum"],
    );
    backed_up.run(&full).await;

    let commit = format!("_delta_log/{:020}.json", 1);
    fs::remove_file(backed_up.folder.path(&format!("b/t/{commit}"))).unwrap();
    assert_contains(&backed_up.error(&backup).await, &["has lost", &commit]);
}
