//! `cosmos-sql mirror`, and a shell that is killed.

use nix::sys::signal::Signal;
use serde_json::json;
use tokio::io::{AsyncBufReadExt, BufReader};

use super::helpers::*;
use crate::support::process::{run_to_exit, send_signal};
use crate::support::*;

#[tokio::test]
async fn follow_outlasts_a_failure_and_ends_cleanly_on_sigterm() {
    let mirrored = Mirrored::unloaded(2, Deletes::ByCounts, json!({}), &numbered(0..5)).await;
    let arguments = [
        "mirror",
        "db/t",
        &mirrored.folder.path("db/t"),
        "--follow",
        "--every",
        "500ms",
    ];
    let mut process = mirrored.shell().args(arguments).spawn().unwrap();
    let mut lines = BufReader::new(process.stderr.take().unwrap()).lines();
    let mut wait_for = async |text: &str| {
        for _ in 0..100 {
            if lines.next_line().await.unwrap().unwrap().contains(text) {
                return;
            }
        }
        panic!("no line has {text}");
    };
    wait_for("version 0, 0 written, 0 deleted").await;
    mirrored
        .proxy
        .script(RequestKind::ChangeFeed, |request, number| async move {
            Some(if number == 1 {
                Reply::error(Status::FORBIDDEN, "firewall")
            } else {
                request.forward().await
            })
        });
    wait_for("firewall").await;
    mirrored.db.delete("t", &numbered(0..1)).await;
    wait_for("0 written, 1 deleted").await;
    send_signal(&process, Signal::SIGTERM);
    assert_eq!(process.wait().await.unwrap().code(), Some(0));
    mirrored.assert_mirrors(&mirrored.offline().await).await;
}

#[tokio::test]
async fn it_refreshes_the_mirrors_of_start_up_sql_or_says_what_is_missing() {
    let mirrored = Mirrored::new(&numbered(0..5)).await;
    mirrored.db.upsert("t", &numbered(5..7)).await;
    let init = mirrored.folder.write("init.sql", mirrored.create(NO_DELAY));
    let location = format!("mirror.location={}", mirrored.folder.path(""));
    for (arguments, code, message) in [
        (&["--init", &init][..], 0, "m: version 1, 2 written"),
        (&["db/t", "-o", &location], 0, "version 1, 0 written"),
        (&["db/t"], 1, "name the mirror's folder"),
        (
            &["db/none", "-o", &location, "--follow"],
            1,
            "no such database or container",
        ),
        (&[], 1, "name a container and a folder"),
    ] {
        let output = run_to_exit(mirrored.shell().arg("mirror").args(arguments)).await;
        assert_eq!(output.code, Some(code), "{}", output.stderr);
        assert_contains(&output.stderr, &[message]);
    }
}

#[tokio::test]
async fn a_load_that_is_killed_goes_on_from_its_last_save() {
    let mirrored = Mirrored::unloaded(1, Deletes::InFeed, json!({}), &numbered(0..200)).await;
    mirrored
        .proxy
        .script(RequestKind::Query, |request, number| async move {
            // The third page comes after the time for a save, and the sixth never.
            let seconds = [0, 0, 2, 0, 0, 1000][number.min(6) - 1];
            tokio::time::sleep(std::time::Duration::from_secs(seconds)).await;
            Some(request.forward().await)
        });
    let arguments = [
        "-o",
        "read.maxItemCount=20",
        "-c",
        &mirrored.create(NO_DELAY),
    ];
    let (mut process, mut queries) = (mirrored.shell().args(arguments).spawn().unwrap(), 0);
    wait_until(async || {
        queries += mirrored.proxy.take_log().of_kind(RequestKind::Query).len();
        queries == 6
    })
    .await;
    process.kill().await.unwrap();
    mirrored.proxy.clear_script();
    pass_cut_off().await;
    let read = mirrored.attached().await.cosmos.usage().documents_read;
    assert!(read <= 181, "{read}");
    mirrored.assert_mirrors(&mirrored.offline().await).await;
}

#[tokio::test]
async fn the_example_of_the_readme_runs() {
    let (readme, folder) = (include_str!("../../../README.md"), TempFolder::new());
    let sql = readme
        .split('"')
        .find(|it| it.contains("CREATE MIRROR m"))
        .unwrap();
    let sql = sql.replace("$(mktemp -d)", &folder.path(""));
    let output = run_to_exit(
        process::shell_without_account().args(["--demo", "--format", "csv", "-c", &sql]),
    )
    .await;
    assert_eq!(output.code, Some(0), "{}", output.stderr);
    assert_contains(&output.stdout, &["placed,71,", "REFRESH,0,1,399"]);
}
