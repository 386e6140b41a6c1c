//! Tests of what a host application needs: the session builder, plans, `SQLOptions`, and a session
//! that keeps the host's own set-up.

use std::sync::Arc;

use datafusion_cosmosdb::datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion_cosmosdb::datafusion::error::Result;
use datafusion_cosmosdb::datafusion::execution::SessionStateBuilder;
use datafusion_cosmosdb::datafusion::logical_expr::planner::TypePlanner;
use datafusion_cosmosdb::datafusion::prelude::{SQLOptions, SessionContext};
use datafusion_cosmosdb::datafusion::sql::sqlparser::ast::DataType as SqlType;
use datafusion_cosmosdb::{CosmosOptions, CosmosSession, CosmosSessionBuilder, write_dataframe};
use serde_json::json;

use crate::support::*;

/// Statements that change the account that [`Fixture::with_table`] sets up.
const CHANGES: [&str; 13] = [
    "INSERT INTO t (id, pk) VALUES ('new', 'a')",
    "INSERT INTO cosmos.db.t BY NAME SELECT 'new' AS id, 'a' AS pk",
    "UPDATE cosmos.db.t SET n = 9",
    "DELETE FROM t",
    "TRUNCATE TABLE cosmos.db.t",
    "EXPLAIN ANALYZE DELETE FROM cosmos.db.t",
    "COPY (SELECT 'new' AS id, 'a' AS pk) TO 'cosmos://db/t' STORED AS COSMOS",
    "CREATE TABLE cosmos.db.u AS SELECT 'new' AS id",
    "CREATE TABLE cosmos.db.u",
    "CREATE DATABASE cosmos.other",
    "ALTER TABLE cosmos.db.t SET TBLPROPERTIES (defaultTtlInSeconds = 1)",
    "DROP TABLE cosmos.db.t",
    "DROP DATABASE cosmos.db CASCADE",
];

fn read_only() -> SQLOptions {
    SQLOptions::new()
        .with_allow_ddl(false)
        .with_allow_dml(false)
}

fn install(builder: CosmosSessionBuilder) -> Session {
    let ctx = new_context();
    Session {
        cosmos: builder.install(&ctx).unwrap(),
        ctx,
    }
}

/// Asserts that the account is still as [`Fixture::with_table`] made it from `numbered(0..3)`.
async fn assert_unchanged(fixture: &Fixture) {
    assert_eq!(fixture.db.documents("t").await, numbered(0..3));
    assert!(fixture.db.container_properties("t").await["defaultTtl"].is_null());
    assert_eq!(fixture.sorted_rows("SHOW DATABASES").await, json!([["db"]]));
    assert_eq!(
        fixture.sorted_rows("SHOW TABLES IN cosmos.db").await,
        json!([["t"]])
    );
}

#[tokio::test]
async fn two_accounts_are_two_catalogs_of_one_session() {
    let (live, archive) = (
        Fixture::with_container(numbered(0..3)).await,
        Fixture::empty(2).await,
    );
    let builder = CosmosSession::builder(live.options()).with_catalog_name("live");
    let session = install(builder.with_catalog("archive", archive.options()));

    session.run("CREATE DATABASE archive.old").await;
    let copy = "CREATE TABLE archive.db.t TBLPROPERTIES (partitionKeyPath = '/pk') \
                AS SELECT * FROM live.db.t";
    assert_eq!(session.scalar(copy).await, 3);
    assert_eq!(archive.db.documents("t").await, numbered(0..3));
    assert_eq!(
        session.scalar("DELETE FROM archive.db.t WHERE n = 0").await,
        1
    );
    let missing = "SELECT id FROM live.db.t EXCEPT SELECT id FROM archive.db.t";
    assert_eq!(session.sorted_rows(missing).await, json!([["0"]]));
    assert_eq!(session.cosmos.usage().documents_written, 4);

    assert_eq!(session.sorted_rows("SHOW DATABASES").await, json!([["db"]]));
    let databases = session.sorted_rows("SHOW DATABASES IN archive").await;
    assert_eq!(databases, json!([["db"], ["old"]]));
    assert_eq!(session.row_count("SHOW TABLES").await, 2);
    session.run("REFRESH CATALOG archive").await;
    assert!(session.try_run("SELECT * FROM cosmos.db.t").await.is_err());
    assert_contains(
        &session.error("CREATE TABLE archive.no.t").await,
        &["CREATE DATABASE archive.no"],
    );

    // A statement that names no catalog goes to the main account.
    session
        .run(&copy_to_t("SELECT 'new' AS id, 'a' AS pk", ""))
        .await;
    let account = session
        .cosmos
        .catalog_named("archive")
        .unwrap()
        .account()
        .unwrap();
    let rows = session
        .ctx
        .sql("SELECT 'other' AS id, 'a' AS pk")
        .await
        .unwrap();
    write_dataframe(rows, &account, "db/t", CosmosOptions::new())
        .await
        .unwrap();
    assert_eq!(live.db.documents("t").await[3]["id"], "new");
    assert_eq!(archive.db.documents("t").await[2]["id"], "other");

    session.run("DROP TABLE archive.db.t").await;
    assert_eq!(archive.row_count("SHOW TABLES IN cosmos.db").await, 0);
    assert_eq!(live.db.documents("t").await.len(), 4);
}

#[tokio::test]
async fn a_second_account_gets_no_credentials_from_the_first() {
    let (live, other) = (Fixture::empty(1).await, Fixture::empty(1).await);
    let keyless = CosmosOptions::new()
        .with_endpoint(&other.proxy.url)
        .unwrap();
    let session = install(CosmosSession::builder(live.options()).with_catalog("other", keyless));
    assert_contains(
        &session.error("SHOW DATABASES IN other").await,
        &["no credentials"],
    );
    // It would send the DDL of every catalog to this one account.
    assert_contains(
        &session.error("SET cosmos.account.name = 'live'").await,
        &["several accounts"],
    );
}

#[tokio::test]
async fn a_catalog_name_that_is_empty_or_taken_is_refused() {
    let (ctx, builder) = (new_context(), CosmosSession::builder(CosmosOptions::new()));
    ctx.sql("CREATE TABLE mine AS SELECT 1").await.unwrap();
    for (wrong, message) in [
        (builder.clone().with_catalog_name(" "), "cannot be empty"),
        (builder.clone().with_catalog_name("datafusion"), "is taken"),
        (
            builder.clone().with_catalog("cosmos", CosmosOptions::new()),
            "is taken",
        ),
    ] {
        assert_contains(&wrong.install(&ctx).unwrap_err().to_string(), &[message]);
    }
    builder.clone().install(&ctx).unwrap();
    let again = builder
        .with_catalog_name("second")
        .install(&ctx)
        .unwrap_err();
    assert_contains(&again.to_string(), &["already installed", "with_catalog"]);
}

#[tokio::test]
async fn planning_changes_nothing_until_the_plan_is_run() {
    let fixture = Fixture::with_table(numbered(0..3), NUMBERED_COLUMNS, "").await;
    let cosmos = &fixture.cosmos;
    for sql in CHANGES {
        let plan = cosmos.create_logical_plan(sql).await.unwrap();
        assert!(read_only().verify_plan(&plan).is_err(), "{sql}");
    }
    cosmos
        .create_logical_plan("SET cosmos.maxRequestCharge = 0.001")
        .await
        .unwrap();
    assert_unchanged(&fixture).await;
    assert_eq!(fixture.row_count("SELECT * FROM t").await, 3);
    for wrong in [
        "CREATE TABLE cosmos.db.u AS SELECT 1 AS n",
        "UPDATE t SET a.n = 1",
    ] {
        assert!(cosmos.create_logical_plan(wrong).await.is_err(), "{wrong}");
    }

    let plan = cosmos
        .create_logical_plan("DROP TABLE cosmos.db.t")
        .await
        .unwrap();
    assert_eq!(plan.display().to_string(), "CosmosDdl: DROP cosmos.db.t");
    let in_datafusion = cosmos.context().execute_logical_plan(plan.clone()).await;
    let error = in_datafusion
        .unwrap()
        .collect()
        .await
        .unwrap_err()
        .to_string();
    assert_contains(&error, &["CosmosSession::execute_logical_plan"]);
    assert_unchanged(&fixture).await;
    cosmos.execute_logical_plan(plan).await.unwrap();
    assert_eq!(fixture.row_count("SHOW TABLES IN cosmos.db").await, 0);
}

#[tokio::test]
async fn the_plan_of_a_copy_shows_no_key() {
    let fixture = Fixture::with_container(Vec::new()).await;
    let sql = copy_to_t(
        "SELECT 'new' AS id, 'a' AS pk",
        &format!("'accountKey' '{ACCOUNT_KEY}'"),
    );
    let plan = fixture.cosmos.create_logical_plan(&sql).await.unwrap();
    assert!(!format!("{plan} {plan:?}").contains(ACCOUNT_KEY));
    let rows = fixture.cosmos.execute_logical_plan(plan).await.unwrap();
    assert_eq!(json_rows(&rows.collect().await.unwrap()), [json!([1])]);
}

#[tokio::test]
async fn sql_options_refuse_the_statements_of_their_kind() {
    let fixture = Fixture::with_table(numbered(0..3), NUMBERED_COLUMNS, "").await;
    let no_dml = SQLOptions::new().with_allow_dml(false);
    let no_statements = SQLOptions::new().with_allow_statements(false);
    let refused = CHANGES.map(|sql| (sql, read_only())).into_iter().chain([
        ("CREATE TABLE cosmos.db.u AS SELECT 'new' AS id", no_dml),
        ("SET cosmos.maxRequestCharge = 1", no_statements),
        ("RESET cosmos.maxRequestCharge", no_statements),
    ]);
    for (sql, options) in refused {
        let error = fixture
            .cosmos
            .sql_with_options(sql, options)
            .await
            .expect_err(sql);
        assert_contains(&error.to_string(), &["SQLOptions do not allow"]);
    }
    assert_unchanged(&fixture).await;
    let nothing_allowed = read_only().with_allow_statements(false);
    for sql in [
        "SELECT * FROM t",
        "SHOW TABLES",
        "SHOW DATABASES",
        "DESCRIBE EXTENDED cosmos.db.t",
    ] {
        let rows = fixture
            .cosmos
            .sql_with_options(sql, nothing_allowed)
            .await
            .unwrap();
        assert!(rows.count().await.unwrap() > 0, "{sql}");
    }
    fixture
        .cosmos
        .sql_with_options("CREATE TABLE cosmos.db.u", no_dml)
        .await
        .unwrap();
}

#[tokio::test]
async fn a_read_only_session_cannot_write_by_any_route() {
    let fixture = Fixture::with_table(numbered(0..3), NUMBERED_COLUMNS, "").await;
    let session = install(CosmosSession::builder(fixture.options()).with_sql_options(read_only()));
    session
        .ctx
        .register_table("t", fixture.ctx.table_provider("t").await.unwrap())
        .unwrap();
    for sql in CHANGES {
        assert_contains(&session.error(sql).await, &["SQLOptions do not allow"]);
        assert!(
            session.cosmos.create_logical_plan(sql).await.is_err(),
            "{sql}"
        );
        let foreign_plan = fixture.cosmos.create_logical_plan(sql).await.unwrap();
        assert!(
            session
                .cosmos
                .execute_logical_plan(foreign_plan)
                .await
                .is_err(),
            "{sql}"
        );
        let in_datafusion = async { session.ctx.sql(sql).await?.collect().await };
        // DataFusion takes `cosmos.other` for the name of a catalog of its own.
        assert!(
            in_datafusion.await.is_err() || sql.starts_with("CREATE DATABASE"),
            "{sql}"
        );
    }
    let insert = session.ctx.sql(CHANGES[0]).await.unwrap();
    assert!(insert.clone().count().await.is_err());
    assert!(insert.limit(0, Some(9)).unwrap().collect().await.is_err());
    let rows = session
        .ctx
        .sql("SELECT 'new' AS id, 'a' AS pk")
        .await
        .unwrap();
    let account = session.cosmos.account().unwrap();
    assert!(
        write_dataframe(rows, &account, "db/t", CosmosOptions::new())
            .await
            .is_err()
    );
    assert_eq!(session.row_count("SELECT * FROM cosmos.db.t").await, 3);
    assert_unchanged(&fixture).await;
}

/// A host's planner, which knows one type that DataFusion does not.
#[derive(Debug)]
struct UuidAsText;

impl TypePlanner for UuidAsText {
    fn plan_type_field(&self, sql_type: &SqlType) -> Result<Option<FieldRef>> {
        let text = Arc::new(Field::new("", DataType::LargeUtf8, true));
        Ok((*sql_type == SqlType::Uuid).then_some(text))
    }
}

#[tokio::test]
async fn the_hosts_type_planner_works_beside_json_and_map() {
    let document = json!({ "id": "1", "pk": "a", "body": { "x": 1 }, "sizes": { "s": 2 } });
    let fixture = Fixture::with_container(vec![document]).await;
    let state =
        SessionStateBuilder::from(new_context().state()).with_type_planner(Arc::new(UuidAsText));
    let session = Session::with_context(
        SessionContext::new_with_state(state.build()),
        fixture.options(),
    );
    session
        .declare_table("id UUID, body JSON, sizes MAP(VARCHAR, BIGINT)", "")
        .await;
    assert_eq!(
        session
            .sorted_rows("SELECT arrow_typeof(id), body, sizes['s'] FROM t")
            .await,
        json!([["LargeUtf8", r#"{"x":1}"#, 2]])
    );
}

#[tokio::test]
async fn datafusions_own_sql_warns_of_a_target_that_may_have_lost_its_qualifier() {
    let document = json!({ "id": "1", "pk": "a", "n": 1, "city": "Oslo", "to": { "address": { "city": "Rome" } } });
    let fixture = Fixture::with_table(vec![document], "", "").await;
    let in_datafusion = async |sql: &str| {
        take_logs();
        fixture.ctx.sql(sql).await.unwrap().collect().await.unwrap();
        take_logs()
    };
    assert_contains(
        &in_datafusion("UPDATE t SET address.city = 'Bern'").await,
        &[
            "top-level property city",
            "SET to.address.city",
            "CosmosSession::sql",
        ],
    );
    assert_eq!(in_datafusion("UPDATE t SET n = 2").await, "");
    fixture.run("UPDATE t SET city = 'Graz'").await;
    assert_eq!(take_logs(), "");
}

/// `install` finds DataFusion's rules by name, and would go on without one that was renamed.
#[tokio::test]
async fn each_rule_is_installed_at_its_place() {
    let state = Session::for_files().ctx.state();
    let wrapped_in = |wrapper: &str| -> Vec<&str> {
        let rules = state.optimizers().iter();
        let wrapped = rules.filter(|rule| format!("{rule:?}").contains(wrapper));
        wrapped.map(|rule| rule.name()).collect()
    };
    assert_eq!(
        wrapped_in("ExplainConstantOverflow"),
        ["simplify_expressions"]
    );
    assert_eq!(
        wrapped_in("Guarded"),
        [
            "simplify_expressions",
            "replace_distinct_aggregate",
            "eliminate_join",
            "decorrelate_predicate_subquery",
            "scalar_subquery_to_join",
            "decorrelate_lateral_join",
            "extract_equijoin_predicate",
            "eliminate_duplicated_expr",
            "propagate_empty_relation",
            "push_down_filter",
            "push_down_leaf_projections",
            "optimize_projections",
        ]
    );

    let rules = state.physical_optimizers().iter();
    let names: Vec<&str> = rules.map(|rule| rule.name()).collect();
    assert!(
        names.starts_with(&[
            "CosmosRenumberLambdaVariables",
            "CosmosPushAggregates",
            "CosmosPushTopK"
        ]),
        "{names:?}"
    );
    for neighbours in [
        ["join_selection", "CosmosDirectJoin", "CosmosMarkEarlyStops"],
        [
            "CosmosSortAboveOffsets",
            "EnsureRequirements",
            "CosmosRemoveReadAhead",
        ],
        [
            "SanityCheckPlan",
            "CosmosDropMisdirectedFilters",
            "CosmosPushSubqueryFilters",
        ],
    ] {
        assert!(
            names.windows(3).any(|rules| rules == neighbours),
            "{names:?}"
        );
    }
}
