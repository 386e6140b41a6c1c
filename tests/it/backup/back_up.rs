//! What BACKUP keeps, and what it does when it runs again.

use datafusion_cosmosdb::{Error, ErrorKind};
use serde_json::{Value, json};

use super::helpers::*;
use crate::support::*;

#[tokio::test]
async fn a_database_comes_back_in_another_account_with_all_that_it_had() {
    let definition = json!({ "defaultTtl": 5000, "uniqueKeyPolicy": { "uniqueKeys": [{ "paths": ["/mail"] }] } });
    let source = BackedUp::not_yet(definition, &untidy()).await;
    source.run(r#"CREATE TABLE cosmos.db."größe 100%" TBLPROPERTIES (partitionKeyPath = '/a,/b', autoScaleMaxThroughput = 4000)"#).await;
    let trigger = json!({ "id": "x", "body": "function t() {}", "triggerType": "Pre", "triggerOperation": "All" });
    let scripts = [
        ("sprocs", json!({ "id": "x y", "body": "function p() {}" })),
        ("triggers", trigger),
        ("udfs", json!({ "id": "x", "body": "function f() {}" })),
    ];
    for (kind, script) in &scripts {
        source.db.create_script("t", kind, script).await;
    }
    assert_eq!(
        source.back_up().await,
        json!([["größe 100%", 0, 0, 0, 0], ["t", 0, 5, 5, 0]])
    );
    assert_eq!(source.folder.list("b"), ["_backup.json", "größe 100%", "t"]);
    let (documents, folder) = (source.db.documents("t").await, source.folder.path("b"));
    let definitions = async |fixture: &Fixture| {
        let mut definitions = [
            fixture.db.container_properties("t").await,
            fixture.db.container_properties("größe 100%25").await,
        ];
        for definition in &mut definitions {
            definition
                .as_object_mut()
                .unwrap()
                .retain(|name, _| !name.starts_with('_'));
        }
        definitions
    };
    let expected = definitions(&source).await;
    source.run("DROP DATABASE cosmos.db CASCADE").await;

    let target = Fixture::empty(3).await;
    target.run("DROP DATABASE cosmos.db").await;
    assert_eq!(
        target
            .scalar(&format!("RESTORE DATABASE cosmos.db FROM '{folder}'"))
            .await,
        5
    );
    assert_eq!(sorted(target.db.documents("t").await), sorted(documents));
    assert_eq!(definitions(&target).await, expected);
    let properties = target
        .sorted_rows(r#"SHOW TBLPROPERTIES cosmos.db."größe 100%""#)
        .await;
    assert_contains(
        &properties.to_string(),
        &[r#"["autoScaleMaxThroughput","4000"]"#],
    );
    for (kind, script) in scripts {
        assert_eq!(target.db.scripts("t", kind).await, [script]);
    }
}

#[tokio::test]
async fn a_second_backup_reads_only_the_changes_and_follows_the_list_of_containers() {
    let backed_up = BackedUp::not_yet(json!({}), &numbered(0..200)).await;
    backed_up
        .run("CREATE TABLE cosmos.db.old AS SELECT 'o' AS id")
        .await;
    backed_up
        .run("SET cosmos.mirror.maxWriteDelay = '0s'")
        .await;
    backed_up.back_up().await;
    assert_contains(
        &take_logs(),
        &["reads about 201 documents of 2 containers. Estimate: about"],
    );
    assert_eq!(backed_up.cosmos.usage().documents_expected, 201);

    backed_up.db.upsert("t", &numbered(200..202)).await;
    backed_up.db.delete("t", &numbered(0..1)).await;
    backed_up.run("DROP TABLE cosmos.db.old").await;
    backed_up
        .run("CREATE TABLE cosmos.db.new AS SELECT 'n' AS id")
        .await;
    backed_up.proxy.take_log();
    assert_eq!(
        backed_up.back_up().await,
        json!([["new", 0, 1, 1, 0], ["t", 1, 201, 2, 1]])
    );
    assert!(backed_up.proxy.take_log().documents < 20);
    assert_contains(&take_logs(), &["db/old has been dropped"]);

    let restore = |name| backed_up.sql(&format!("RESTORE DATABASE cosmos.{name} FROM '$b'"));
    assert_eq!(backed_up.scalar(&restore("copy")).await, 203);
    assert_contains(&take_logs(), &["old is restored too"]);
    std::fs::remove_dir_all(backed_up.folder.path("b/old")).unwrap();
    assert_contains(
        &backed_up.refusal(&restore("other")).await,
        &["nothing is restored", "b/old"],
    );
    backed_up.back_up().await;
    assert_eq!(backed_up.scalar(&restore("other")).await, 202);
}

#[tokio::test]
async fn a_restored_copy_is_read_once_it_or_its_original_has_moved_on() {
    for changed in ["t", "u"] {
        let backed_up = BackedUp::new(&numbered(0..5)).await;
        backed_up.restore("").await;
        assert_eq!(backed_up.back_up().await, json!([["t", 0, 5, 0, 0]]));
        backed_up
            .run(&backed_up.sql("RESTORE DATABASE cosmos.copy FROM '$b'"))
            .await;
        assert_contains(
            &take_logs(),
            &["u is not read yet", "u is left out", "b/t' AS OF 0"],
        );

        backed_up.db.upsert(changed, &numbered(5..6)).await;
        if changed == "t" {
            assert_eq!(backed_up.back_up().await, json!([["t", 1, 6, 1, 0]]));
        }
        assert_eq!(backed_up.back_up().await[1][0], "u");
    }
}

#[tokio::test]
async fn a_container_that_fails_does_not_stop_the_others() {
    let backed_up = BackedUp::not_yet(json!({}), &numbered(0..3)).await;
    backed_up
        .run("CREATE TABLE cosmos.db.a AS SELECT 'a' AS id")
        .await;
    backed_up
        .proxy
        .script(RequestKind::Query, |request, _| async move {
            Some(if request.path.contains("/colls/a/") {
                Reply::error(Status::MISSING_ROLE, "No role")
            } else {
                request.forward().await
            })
        });
    let error = backed_up.try_run(&backed_up.sql(BACKUP)).await.unwrap_err();
    assert_eq!(
        Error::find(&error).unwrap().kind(),
        ErrorKind::PermissionDenied
    );
    assert_contains(
        &error.to_string(),
        &["failed for a, and is done for 1 other container", "No role"],
    );

    backed_up.proxy.clear_script();
    let restore = backed_up.sql("RESTORE DATABASE cosmos.copy FROM '$b'");
    assert_contains(
        &backed_up.error(&restore).await,
        &["failed for a", "no finished backup"],
    );
    assert_eq!(backed_up.row_count("SELECT * FROM cosmos.copy.t").await, 3);
    backed_up.back_up().await;
    assert_eq!(backed_up.scalar(&restore).await, 1);
}

#[tokio::test]
async fn what_a_key_may_not_read_is_kept_from_the_last_backup() {
    let backed_up = BackedUp::not_yet(json!({}), &[]).await;
    backed_up
        .run("CREATE TABLE cosmos.db.a TBLPROPERTIES (manualThroughput = 700)")
        .await;
    let script = json!({ "id": "p", "body": "1" });
    backed_up.db.create_script("a", "sprocs", &script).await;
    backed_up.back_up().await;
    backed_up
        .proxy
        .script(RequestKind::Metadata, |request, _| async move {
            let is_refused = request.path.contains("offers") || request.path.contains("sprocs");
            Some(if is_refused {
                Reply::error(Status::FORBIDDEN, "No")
            } else {
                request.forward().await
            })
        });
    backed_up
        .run("INSERT INTO cosmos.db.a (id) VALUES ('1')")
        .await;
    backed_up.back_up().await;
    assert_contains(
        &take_logs(),
        &["no current throughput", "no current scripts"],
    );

    backed_up.proxy.clear_script();
    backed_up
        .run(&backed_up.sql("RESTORE TABLE cosmos.db.u FROM '$b/a'"))
        .await;
    assert_contains(
        &backed_up
            .sorted_rows("SHOW TBLPROPERTIES cosmos.db.u")
            .await
            .to_string(),
        &["700"],
    );
    assert_eq!(backed_up.db.scripts("u", "sprocs").await, [script]);
}

#[tokio::test]
async fn a_container_that_was_made_again_is_a_new_version() {
    let backed_up = BackedUp::new(&numbered(0..3)).await;
    let then = now();
    backed_up.run("DROP TABLE cosmos.db.t").await;
    backed_up
        .run("CREATE TABLE cosmos.db.t AS SELECT 'x' AS id")
        .await;
    assert_eq!(backed_up.back_up().await, json!([["t", 1, 1, 1, 0]]));
    assert_contains(&take_logs(), &["deleted and made again"]);
    backed_up.restore(&format!("AS OF '{then}'")).await;
    assert_eq!(backed_up.db.documents("u").await, numbered(0..3));
    assert_eq!(
        backed_up.db.container_properties("u").await["partitionKey"]["paths"],
        json!(["/pk"])
    );
}

#[tokio::test]
async fn a_folder_belongs_to_one_source() {
    let backed_up = BackedUp::new(&numbered(0..3)).await;
    backed_up.run("CREATE DATABASE cosmos.other").await;
    backed_up.run("CREATE TABLE cosmos.db.a").await;
    for (sql, expected) in [
        (
            "BACKUP DATABASE cosmos.other TO '$b'",
            "a backup of the database db",
        ),
        ("BACKUP TABLE cosmos.db.a TO '$b/t'", "a backup of db/t"),
        ("BACKUP TABLE cosmos.db.t TO '$b'", "write BACKUP DATABASE"),
        ("BACKUP DATABASE cosmos.db TO '$b/t'", "write BACKUP TABLE"),
        (
            "RESTORE TABLE cosmos.db.u FROM '$b'",
            "write RESTORE DATABASE",
        ),
        (
            "RESTORE DATABASE cosmos.new FROM '$b/t'",
            "write RESTORE TABLE",
        ),
        (
            "RESTORE DATABASE cosmos.new FROM '$b/none'",
            "no backup of a database",
        ),
        (
            "RESTORE DATABASE cosmos.new FROM '$b' AS OF 0",
            "give AS OF a time",
        ),
        (
            "RESTORE TABLE cosmos.db.u FROM '$b/t' AS OF 'yesterday'",
            "AS OF takes",
        ),
        (
            "BACKUP cosmos.db TO '$b'",
            "write BACKUP DATABASE cosmos.database",
        ),
        (
            "BACKUP DATABASE cosmos.db TO '$b' OPTIONS ('mirror.retention' '1 day')",
            "are backup.retention",
        ),
    ] {
        assert_contains(&backed_up.refusal(sql).await, &[expected]);
    }
    let (other, manifest) = (
        Fixture::with_container(Vec::new()).await,
        backed_up.folder.read("b/_backup.json"),
    );
    assert_contains(
        &other.error(&backed_up.sql(BACKUP)).await,
        &["from the account", "FULL"],
    );
    assert_eq!(backed_up.folder.read("b/_backup.json"), manifest);
}

#[tokio::test]
async fn versions_are_kept_for_the_backups_own_retention() {
    let backed_up = BackedUp::not_yet(json!({}), &[]).await;
    backed_up.run("SET cosmos.mirror.retention = '1ms'").await;
    let back_up = async |number: usize, options: &str| -> Value {
        backed_up
            .db
            .upsert("t", &numbered(number..number + 1))
            .await;
        backed_up
            .run(&backed_up.sql(&format!("{BACKUP} {options}")))
            .await;
        let log = backed_up
            .folder
            .read(&format!("b/t/_delta_log/{number:020}.json"));
        log.split(r#"mirror.retention\":\""#)
            .nth(1)
            .unwrap()
            .split('\\')
            .next()
            .into()
    };
    let default = back_up(0, "").await;
    assert_eq!(
        humantime::parse_duration(default.as_str().unwrap())
            .unwrap()
            .as_secs(),
        35 * 86_400
    );
    assert_eq!(back_up(1, "").await, default);
    let then = now();
    assert_eq!(
        back_up(2, "OPTIONS ('backup.retention' '1ms')").await,
        "1ms"
    );
    assert_eq!(back_up(3, "").await, "1ms");
    let error = backed_up
        .refusal(&backed_up.restore_sql(&format!("AS OF '{then}'")))
        .await;
    assert_contains(&error, &["no longer has a version as old as that"]);
}

#[tokio::test]
async fn a_backup_stops_at_the_cost_cap_and_goes_on_later() {
    let backed_up = BackedUp::not_yet(json!({}), &numbered(0..600)).await;
    backed_up
        .run("CREATE TABLE cosmos.db.z AS SELECT 'z' AS id")
        .await;
    backed_up.run("SET cosmos.read.maxItemCount = 50").await;
    let before = backed_up.cosmos.usage();
    let error = backed_up
        .try_run(&backed_up.sql(&format!("{BACKUP} OPTIONS (maxRequestCharge 15)")))
        .await
        .unwrap_err();
    assert_eq!(Error::find(&error).unwrap().kind(), ErrorKind::CostCap);
    assert!(backed_up.cosmos.usage().since(before).request_charge < 15.0 + 2.0 * 5.0);
    assert_eq!(
        backed_up.back_up().await,
        json!([["t", 0, 600, 600, 0], ["z", 0, 1, 1, 0]])
    );
}

#[tokio::test]
async fn a_backup_of_format_1_is_restored() {
    let (fixture, progress) = (Fixture::empty(2).await, TempFolder::new());
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/stored/backup_1");
    fixture.run("DROP DATABASE cosmos.db").await;
    let options = format!(
        "OPTIONS ('restore.progressLocation' '{}')",
        progress.path("at")
    );
    fixture
        .run(&format!(
            "RESTORE DATABASE cosmos.db FROM '{folder}' {options}"
        ))
        .await;
    assert_eq!(
        fixture.sorted_rows("SELECT id, n FROM cosmos.db.t").await,
        json!([["1", 10], ["3", 3]])
    );
    assert_eq!(
        fixture.db.scripts("t", "udfs").await,
        [json!({ "id": "f", "body": "function f() {}" })]
    );
    let properties = [
        fixture.sorted_rows("SHOW TBLPROPERTIES cosmos.db.t").await,
        fixture.sorted_rows("SHOW DBPROPERTIES cosmos.db").await,
    ];
    assert_contains(
        &json!(properties).to_string(),
        &[
            r#"["autoScaleMaxThroughput","4000"]"#,
            r#"["manualThroughput","500"]"#,
            "/mail",
        ],
    );
}

#[tokio::test]
async fn a_restored_copy_is_read_if_it_has_another_key_or_its_original_is_dropped() {
    let backed_up = BackedUp::new(&numbered(0..5)).await;
    backed_up
        .restore("TBLPROPERTIES (partitionKeyPath = '/id')")
        .await;
    assert_eq!(backed_up.back_up().await[1], json!(["u", 0, 5, 5, 0]));

    let backed_up = BackedUp::new(&numbered(0..5)).await;
    backed_up.restore("").await;
    backed_up.run("DROP TABLE cosmos.db.t").await;
    assert_eq!(backed_up.back_up().await, json!([["u", 0, 5, 5, 0]]));
}

#[tokio::test]
async fn another_account_is_refused_though_it_shares_no_container() {
    let (backed_up, other) = (
        BackedUp::new(&numbered(0..3)).await,
        Fixture::empty(1).await,
    );
    other.run("CREATE TABLE cosmos.db.other").await;
    assert_contains(
        &other.error(&backed_up.sql(BACKUP)).await,
        &["from the account"],
    );
}

#[tokio::test]
async fn an_attached_mirror_keeps_the_backups_retention() {
    let backed_up = BackedUp::new(&numbered(0..3)).await;
    backed_up.run("SET cosmos.mirror.retention = '1ms'").await;
    backed_up
        .run(&backed_up.sql("CREATE MIRROR IF NOT EXISTS m FROM cosmos.db.t LOCATION '$b/t'"))
        .await;
    for (number, sql) in [(3, "REFRESH MIRROR m"), (4, "REFRESH MIRROR m FULL")] {
        backed_up
            .db
            .upsert("t", &numbered(number..number + 1))
            .await;
        backed_up.run(sql).await;
    }
    assert_eq!(backed_up.restore("AS OF 0").await.0, 3);
}
