//! Profiles, and start-up SQL.

use datafusion_cosmosdb::Profiles;
use tokio::process::Command;

use crate::support::process::{ProcessOutput, run_to_exit, shell_without_account};
use crate::support::*;

/// Two accounts, and a configuration file that has them as `prod` and `dev`.
struct Accounts {
    prod: Fixture,
    dev: Fixture,
    folder: TempFolder,
}

impl Accounts {
    async fn start() -> Self {
        let prod = Fixture::with_container(numbered(0..3)).await;
        let (dev, folder) = (Fixture::with_container(Vec::new()).await, TempFolder::new());
        let config = format!(
            r#"[profiles.prod]
accountEndpoint = "{}"
accountKey = {{ env = "PROD_KEY" }}
readOnly = true
init = "views.sql"

[profiles.dev]
connectionString = "AccountEndpoint={};AccountKey={ACCOUNT_KEY}"
write.maxDocuments = 3
"write.undoLocation" = "undo"

[profiles.unused]
accountEndpoint = {{ env = "NO_SUCH_VARIABLE" }}
"#,
            prod.proxy.url, dev.proxy.url
        );
        folder.write("config.toml", config);
        let views = "CREATE VIEW large AS SELECT id FROM cosmos.db.t WHERE n > 0;
                     CREATE VIEW largest AS SELECT max(id) AS id FROM large;
                     CREATE EXTERNAL TABLE other STORED AS COSMOS LOCATION 'dev/db/t';
                     CREATE VIEW broken AS SELECT nothing FROM large;";
        folder.write("views.sql", views);
        Self { prod, dev, folder }
    }

    fn shell(&self) -> Command {
        let mut shell = shell_without_account();
        shell.env("COSMOS_CONFIG", self.folder.path("config.toml"));
        shell.env("PROD_KEY", ACCOUNT_KEY).args(["--format", "csv"]);
        shell
    }

    async fn run(&self, flags: &[&str], sql: &str) -> ProcessOutput {
        run_to_exit(self.shell().args(flags).args(["-c", sql])).await
    }
}

fn has_had_requests(fixture: &Fixture) -> bool {
    let log = fixture.proxy.take_log();
    !log.requests.is_empty() || !log.metadata.is_empty()
}

#[tokio::test]
async fn each_profile_is_a_catalog_with_its_own_limits() {
    let accounts = Accounts::start().await;
    let copy = "INSERT INTO dev.db.t SELECT * FROM prod.db.t";
    let output = accounts.run(&["--profile", "prod"], copy).await;
    assert_eq!(output.stdout, "count\n3\n", "{}", output.stderr);

    let more = "COPY (SELECT 'a' || value AS id, 'k' AS pk FROM range(4)) TO 'cosmos://dev/db/t' STORED AS COSMOS";
    for (flags, sql, error) in [
        ("", "DELETE FROM prod.db.t", "readOnly"),
        ("", "DROP TABLE prod.db.t", "readOnly"),
        ("", &more.replace("dev/", "prod/"), "readOnly"),
        ("--profile=prod", "TRUNCATE cosmos.db.t", "readOnly"),
        ("--read-only", "DELETE FROM dev.db.t", "read-only"),
        ("", more, "write.maxDocuments is 3"),
        ("-owrite.maxDocuments=9", more, "write.maxDocuments is 3"),
        (
            "",
            &format!("SET cosmos.write.maxDocuments = 9; {more}"),
            "write.maxDocuments is 3",
        ),
        (
            "-owrite.maxDocuments=1",
            "DELETE FROM dev.db.t",
            "write.maxDocuments is 1",
        ),
        ("", "SELECT * FROM unused.db.t", "NO_SUCH_VARIABLE"),
        ("--profile=unused", "SELECT 1", "line 13"),
        ("--profile=prdo", "SELECT 1", "dev, prod, unused"),
    ] {
        let flags: Vec<&str> = flags.split_whitespace().collect();
        assert_contains(&accounts.run(&flags, sql).await.stderr, &["error: ", error]);
    }
    assert_eq!(accounts.prod.db.documents("t").await, numbered(0..3));
    assert_eq!(accounts.dev.db.documents("t").await, numbered(0..3));

    let other = format!(
        "SET cosmos.write.undoLocation = '{}'",
        accounts.folder.path("other")
    );
    let sql = format!("{other}; DELETE FROM dev.db.t WHERE n = 0; UNDO IN dev; UNDO IN dev");
    assert_eq!(
        accounts.run(&[], &sql).await.stdout,
        "count\n1\ncount\n1\ncount\n3\n"
    );
    assert_eq!(accounts.folder.list("undo"), ["000001", "000002"]);
}

#[tokio::test]
async fn a_profile_and_its_views_cost_nothing_until_they_are_used() {
    let accounts = Accounts::start().await;
    let mut shell = accounts.shell();
    let output = run_to_exit(
        shell
            .env("COSMOS_PROFILE", "prod")
            .args(["-c", "SELECT 1 AS n"]),
    )
    .await;
    assert_eq!(output.stdout, "n\n1\n", "{}", output.stderr);
    assert!(!has_had_requests(&accounts.prod));

    let prod = ["--profile", "prod"];
    let tables = accounts.run(&prod, "SHOW TABLES").await;
    assert_contains(
        &tables.stdout,
        &["cosmos,db,t", "largest,VIEW", "other,BASE"],
    );
    assert!(accounts.prod.proxy.take_log().requests.is_empty());
    assert!(!has_had_requests(&accounts.dev));

    let sql = "USE cosmos.db; SELECT * FROM largest; SELECT count(*) AS n FROM other";
    assert_eq!(accounts.run(&prod, sql).await.stdout, "id\n2\nn\n0\n");
    let error = accounts.run(&prod, "SELECT * FROM broken").await.stderr;
    assert_contains(
        &error,
        &["nothing", "start-up SQL, where it creates broken"],
    );
}

#[tokio::test]
async fn a_key_goes_only_to_its_own_endpoint() {
    let accounts = Accounts::start().await;
    let (prod, url) = (["--profile", "prod"], &accounts.dev.proxy.url);
    let table = table_ddl("t", "", &format!("'accountEndpoint' '{url}'"));
    let query = "SELECT * FROM cosmos.db.t";
    let mut outputs = vec![
        accounts
            .run(&[&prod[..], &["--endpoint", url]].concat(), query)
            .await,
        accounts.run(&prod, &table).await,
        accounts.run(&[], &table.replace("db/t", "prod/db/t")).await,
    ];
    // Nor does the environment's key go to a profile that has none.
    (accounts.folder).write(
        "config.toml",
        format!("[profiles.dev]\naccountEndpoint = '{url}'"),
    );
    for flags in [
        &["-c", "SELECT * FROM dev.db.t"][..],
        &["--profile", "dev", "-c", query],
    ] {
        let mut shell = accounts.prod.shell();
        shell.env("COSMOS_CONFIG", accounts.folder.path("config.toml"));
        outputs.push(run_to_exit(shell.args(flags)).await);
    }
    for output in outputs {
        assert_contains(&output.stderr, &["error: ", "accountKey"]);
    }
    assert!(!has_had_requests(&accounts.dev));
}

#[tokio::test]
async fn an_init_file_runs_first_and_names_its_mistakes() {
    let (fixture, folder) = (
        Fixture::with_container(numbered(0..3)).await,
        TempFolder::new(),
    );
    let run = async |init: &str| {
        let file = folder.write("init.sql", init);
        let flags = ["--init", &file, "--format", "csv", "-c", "SELECT * FROM v"];
        run_to_exit(fixture.shell().args(flags)).await
    };
    let output = run("SELECT 7; USE cosmos.db; CREATE VIEW v AS SELECT max(n) AS n FROM t").await;
    assert_eq!(output.stdout, "n\n2\n", "{}", output.stderr);
    for (init, error) in [
        ("TRUNCATE cosmos.db.t;\nCREATE VEIW v", "line 2"),
        ("SELECT 1;\n\nSET cosmos.nothing = 1", "line 3"),
        (
            "CREATE VIEW w AS SELECT * FROM v; CREATE VIEW v AS SELECT * FROM w",
            "start-up SQL",
        ),
    ] {
        assert_contains(&run(init).await.stderr, &["error: ", error]);
    }
    assert_eq!(fixture.db.documents("t").await, numbered(0..3));
    assert_contains(
        &run("TRUNCATE cosmos.db.t").await.stderr,
        &["init.sql has changed 3 documents"],
    );
}

#[test]
fn a_mistake_in_the_file_names_its_line_and_shows_no_secret() {
    let folder = TempFolder::new();
    let start = "[profiles.a]\naccountEndpoint = 'a.example'\n";
    for (text, line, reason) in [
        (format!("{start}accountKey = c2VjcmV0=="), 3, ""),
        (format!("{start}accountKey = 'c2VjcmV0"), 3, ""),
        (
            format!("{start}\nacountKey = 'c2VjcmV0'"),
            4,
            "did you mean accountKey",
        ),
        (format!("{start}readOnly = 'yes'"), 3, "true or false"),
        (
            format!("{start}readOnly = true\nread_only = false"),
            4,
            "twice",
        ),
        (
            format!("{start}[profiles.a.write]\nmaxDocuments = -1"),
            4,
            "an integer from 0",
        ),
        (format!("{start}[profile.b]"), 3, "[profiles.prod]"),
        (
            format!("{start}[profiles.b]\nreadOnly = true"),
            3,
            "needs accountEndpoint",
        ),
        (
            format!("{start}connectionString = 'AccountEndpoint=b.example;AccountKey=c2VjcmV0'"),
            3,
            "two accounts",
        ),
        (format!("formatVersion = 2\n{start}"), 1, "newer release"),
        (start.replace(".a]", ".cosmos]"), 1, "cannot be named"),
    ] {
        let error = Profiles::read(folder.write("config.toml", &text))
            .unwrap_err()
            .to_string();
        assert_contains(&error, &[&format!("config.toml, line {line}: "), reason]);
        assert!(!error.contains("c2VjcmV0"), "{error}");
    }
}

#[test]
fn the_file_is_read_as_editors_save_it() {
    let folder = TempFolder::new();
    let text = "[profiles.'é']\r\naccountEndpoint = 'a.example'\r\nmaxRequestCharge = 1_000\r\n\
                preferredRegionsList = ['East US', 'West US']\r\n";
    let utf16 = format!("\u{feff}{text}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    for bytes in [text.into(), format!("\u{feff}{text}").into_bytes(), utf16] {
        let profiles = Profiles::read(folder.write("config.toml", bytes)).unwrap();
        let options = profiles.options("é").unwrap();
        assert_eq!(options.get("maxRequestCharge"), Some("1000"));
        assert_eq!(options.get("preferredRegions"), Some("[East US, West US]"));
    }
}
