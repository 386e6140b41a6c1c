//! Runs the recipes of `docs/recipes.md`, and compares their output with what the page shows.
//!
//! A recipe is a `##` section. Each of its `sh` blocks is followed by a `text` block that holds
//! the output. The page's Rust code is run as a doc test instead.

#![cfg(unix)]

use std::path::Path;
use std::process::Stdio;

use tokio::process::Command;

use crate::support::process::run_to_exit;

const PAGE: &str = include_str!("../../docs/recipes.md");

/// Defines a test for each recipe, and lists their titles in `TITLES`.
macro_rules! recipes {
    ($($test:ident: $title:literal,)*) => {
        const TITLES: &[&str] = &[$($title),*];
        $(
            #[tokio::test]
            async fn $test() {
                check_recipe($title).await;
            }
        )*
    };
}

recipes! {
    export: "Export",
    load: "Load",
    back_up_and_restore: "Back up and restore",
    change_a_partition_key: "Change a partition key",
    migrate: "Migrate with a short stop",
    patch: "Patch",
    repair_and_undo: "Repair, and undo it",
    follow_changes: "Follow changes",
    handle_an_error: "Handle an error",
}

#[test]
fn every_recipe_on_the_page_has_a_test() {
    let titles: Vec<&str> = sections().map(|(title, _)| title).collect();
    assert_eq!(titles, TITLES);
}

#[tokio::test]
async fn the_examples_for_nested_documents_run_on_the_demo() {
    let page = include_str!("../../docs/nested.md");
    let examples: String = code_blocks(page).map(|(_, sql)| sql).collect();
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("nested.sql"), examples).unwrap();
    let output = run_script("cosmos-sql --demo -f nested.sql", folder.path()).await;
    assert!(output.contains("items[].quantity"), "{output}");
    assert!(!output.contains("warning"), "{output}");
}

/// Runs the scripts of one recipe in order, in a new folder.
async fn check_recipe(title: &str) {
    let (_, body) = sections()
        .find(|(found, _)| *found == title)
        .unwrap_or_else(|| panic!("the page has no recipe '{title}'"));
    let blocks: Vec<_> = code_blocks(body)
        .filter(|(language, _)| *language != "rust")
        .collect();
    assert!(!blocks.is_empty(), "the recipe '{title}' has no commands");

    let folder = tempfile::tempdir().unwrap();
    for pair in blocks.chunks(2) {
        let [("sh", script), ("text", expected)] = pair else {
            panic!("expected an sh block and then a text block, but found {pair:?}");
        };
        let output = run_script(script, folder.path()).await;
        let output = output.replace(&format!("{}/", folder.path().display()), "");
        assert_eq!(output, *expected, "the output of:\n{script}");
    }
}

/// Returns the title and the body of each `##` section.
fn sections() -> impl Iterator<Item = (&'static str, &'static str)> {
    PAGE.split("\n## ")
        .skip(1)
        .map(|section| section.split_once('\n').unwrap())
}

/// Returns the language and the content of each fenced block.
fn code_blocks(markdown: &str) -> impl Iterator<Item = (&str, &str)> {
    let inside_fences = markdown.split("```").skip(1).step_by(2);
    inside_fences.map(|block| block.split_once('\n').unwrap())
}

/// Runs a script with the built `cosmos-sql` first on its path, and no account in its environment.
/// Returns its standard output and standard error together, without the lines of time and cost.
async fn run_script(script: &str, folder: &Path) -> String {
    let shell = Path::new(env!("CARGO_BIN_EXE_cosmos-sql"));
    let path = format!(
        "{}:{}",
        shell.parent().unwrap().display(),
        std::env::var("PATH").unwrap()
    );
    let output = run_to_exit(
        Command::new("sh")
            .arg("-c")
            .arg(format!("exec 2>&1\n{script}"))
            .current_dir(folder)
            .env_clear()
            .env("PATH", path)
            .env("COSMOS_DISABLE_IMDS", "1")
            .stdin(Stdio::null())
            .kill_on_drop(true),
    )
    .await;
    assert_eq!(output.code, Some(0), "{script}\n{}", output.stdout);
    let lines = output.stdout.split_inclusive('\n');
    let lines = lines.filter(|line| !is_time_and_cost(line) && !line.starts_with("info: "));
    let backup_row = regex::Regex::new(r"^(\w+(?:,\d+){4}),[\d.]+\n").unwrap();
    lines
        .map(|line| backup_row.replace(line, "$1,...\n"))
        .collect()
}

/// Whether this is a statement's summary, such as `1 row in 0.05 s, 4.0 RU`.
fn is_time_and_cost(line: &str) -> bool {
    line.contains(" s, ") && line.contains(" RU")
}
