//! Sessions that share their accounts.

use datafusion_cosmosdb::CosmosSessionBuilder;

use crate::support::*;

fn installed(builder: CosmosSessionBuilder) -> Session {
    let ctx = new_context();
    let cosmos = builder.install(&ctx).unwrap();
    Session { ctx, cosmos }
}

#[tokio::test]
async fn a_fork_shares_the_client_and_the_inferred_columns() {
    let fixture = Fixture::with_container(numbered(0..3)).await;
    fixture.run("DESCRIBE cosmos.db.t").await;
    fixture.proxy.take_log();
    let fork = installed(fixture.cosmos.fork());
    assert_eq!(fork.row_count("DESCRIBE cosmos.db.t").await, 4);
    let log = fixture.proxy.take_log();
    assert!(log.requests.is_empty() && log.metadata.is_empty());

    fork.run("UPDATE cosmos.db.t SET colour = 'red'").await;
    assert_eq!(
        fixture
            .scalar("SELECT count(colour) FROM cosmos.db.t")
            .await,
        3
    );
}

#[tokio::test]
async fn a_fork_has_its_own_settings_tables_and_usage() {
    let fixture = Fixture::with_container(numbered(0..3)).await;
    fixture
        .run("CREATE VIEW v AS SELECT * FROM cosmos.db.t")
        .await;
    let (fork, before) = (installed(fixture.cosmos.fork()), fixture.cosmos.usage());
    assert_eq!(fork.row_count("SELECT * FROM cosmos.db.t").await, 3);
    assert_eq!(fork.cosmos.usage().documents_read, 3);
    assert_eq!(fixture.cosmos.usage(), before);

    assert_contains(&fork.error("SELECT * FROM v").await, &["not found"]);
    fork.run("SET cosmos.maxRequestCharge = 0.001").await;
    assert_contains(
        &fork.error("SELECT * FROM cosmos.db.t").await,
        &["maxRequestCharge"],
    );
    assert_eq!(fixture.row_count("SELECT * FROM v").await, 3);
}

#[tokio::test]
async fn read_only_belongs_to_a_session_and_its_forks() {
    let fixture = Fixture::with_container(numbered(0..3)).await;
    let reader = installed(fixture.cosmos.fork().read_only());
    let delete = "DELETE FROM cosmos.db.t WHERE n = 1";
    // The reader opens the table that all of them then use.
    for session in [&reader, &installed(reader.cosmos.fork())] {
        assert_contains(&session.error(delete).await, &["read-only"]);
    }
    assert_eq!(fixture.scalar(delete).await, 1);
}
