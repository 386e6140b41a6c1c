"""Transactions, cursors, settings, notices, and what clients share."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import asyncpg
import psycopg
import pytest
from conftest import KEY, numbered, stored, wait_until

from .conftest import notices_of, refusal, serving, value


@pytest.mark.parametrize(
    ("sql", "code"),
    [
        ("SELECT (1", "42601"),
        ("SELECT * FROM shop.missing", "42P01"),
        ("SELECT * FROM pg_catalog.pg_missing", "42P01"),
        ("SELECT missing FROM m", "42703"),
        ("SELECT missing(1)", "42883"),
        ("SELECT * FROM m, pg_class", "0A000"),
        pytest.param("SELECT 1" + " + 1" * 100_000, "54000", id="chain"),
        ("SET work_mem = '1GB'", "42704"),
        ("SET DateStyle = 'German'", "22023"),
        ("FETCH 1 FROM missing", "34000"),
        ("DECLARE c CURSOR FOR SELECT 1", "25P01"),
        ("DEALLOCATE missing", "26000"),
    ],
)
def test_an_error_has_its_code_and_the_connection_goes_on(client, sql, code):
    assert refusal(client, sql).startswith(code)
    assert value(client, "SELECT 1") == 1


def test_a_rollback_takes_back_settings_and_views(shop):
    with shop.connect(autocommit=False) as client:
        client.execute("CREATE VIEW kept AS SELECT 1; SET LOCAL application_name = 'local'")
        client.commit()
        assert value(client, "SHOW application_name") == ""
        client.execute("SET search_path = shop; SAVEPOINT s; DROP VIEW kept")
        assert refusal(client, "SELECT * FROM kept").startswith("42P01")
        assert refusal(client, "SELECT 1").startswith("25P02")
        client.execute("ROLLBACK TO s")
        assert value(client, "SELECT count(*) FROM kept, products") == 12
        client.execute("CREATE VIEW gone AS SELECT 1; DECLARE c CURSOR WITH HOLD FOR SELECT 1")
        client.rollback()
        assert refusal(client, "FETCH c").startswith("34000")
        client.rollback()
        assert value(
            client, "SELECT string_agg(viewname, ' ' ORDER BY viewname) FROM pg_views"
        ) == ("kept sales")
        assert refusal(client, "SELECT * FROM products").startswith("42P01")


def test_no_write_runs_in_a_transaction(db, database, serve):
    db.sql("INSERT INTO t (id) VALUES ('a')")
    with serve("--allow-writes") as served, served.connect(autocommit=False) as client:
        for prefix in ["", "EXPLAIN ANALYZE "]:
            assert "autocommit" in refusal(client, f"{prefix}DELETE FROM {database}.t")
            client.rollback()
        client.autocommit = True
        client.execute("SET SESSION CHARACTERISTICS AS TRANSACTION READ ONLY")
        assert refusal(client, f"DELETE FROM {database}.t").startswith("25006")
    assert stored(db) == [{"id": "a"}]


def test_views_are_the_connections_own(shop, client):
    client.execute("CREATE VIEW public.mine AS SELECT * FROM sales; DROP VIEW sales")
    assert value(client, "SELECT count(*) FROM cosmos.public.mine") == 400
    with shop.connect() as other:
        assert refusal(other, "SELECT * FROM mine").startswith("42P01")
        assert value(other, "SELECT count(*) FROM sales") == 400
    client.execute("DISCARD ALL")
    assert value(client, "SELECT count(*) FROM sales") == 400


@pytest.mark.parametrize("binary", [False, True])
def test_a_cursor_streams_and_ends_with_its_transaction(shop, binary):
    with shop.connect(autocommit=False) as client, client.cursor("c", binary=binary) as cursor:
        cursor.execute("SELECT value FROM range(%s)", [10**15])
        assert cursor.fetchmany(2) == [(0,), (1,)]
        cursor.scroll(9000)
        assert cursor.fetchone() == (9002,)
        client.commit()
        with pytest.raises(psycopg.errors.InvalidCursorName):
            cursor.fetchone()


def test_the_cost_and_warnings_are_notices(client):
    notices = notices_of(client)
    client.execute("SELECT CAST(id AS VARCHAR(1)) FROM shop.orders WHERE id = 'o1'")
    assert notices[0].startswith("WARNING a cast") and notices[-1].endswith(" RU")
    notices.clear()
    client.execute("BEGIN ISOLATION LEVEL SERIALIZABLE; SET client_min_messages = warning")
    client.execute("SELECT id FROM shop.orders LIMIT 1")
    assert len(notices) == 1 and "stays read committed" in notices[0]


def test_a_time_zone_applies_to_queries(client):
    client.execute("SET TIME ZONE 'Asia/Tokyo'")
    assert value(client, "SELECT extract(hour FROM TIMESTAMPTZ '2026-01-01T00:00:00Z')") == 9


def test_only_the_tables_that_are_asked_for_are_sampled_and_only_once(
    db, database, gateway, serve, t, u
):
    db.write(numbered(5), t)
    db.write(numbered(5), u)
    columns = f"""SELECT string_agg(column_name, ' ' ORDER BY column_name)
        FROM information_schema.columns WHERE table_schema = '{database}' AND table_name """
    with serve() as served, served.connect() as client, ThreadPoolExecutor(8) as pool:
        gateway.requests = 0
        assert value(client, f"SELECT count(*) FROM pg_tables WHERE schemaname = '{database}'") == 2
        assert gateway.requests == 0
        assert value(client, columns + "= 't'") == "id n"
        of_one = gateway.requests

        def ask(_):
            with served.connect() as other:
                return value(other, columns + "<> 't'")

        gateway.delay = 0.1
        assert set(pool.map(ask, range(8))) == {"id n"}
        assert gateway.requests == 2 * of_one


def test_a_mirror_is_current_and_is_refreshed(db, database, serve, t, tmp_path):
    db.write(numbered(5), t)
    init = f"CREATE MIRROR m FROM cosmos.{database}.t LOCATION '{tmp_path}/m'"
    with serve("--refresh-every", "1s", init=init) as served, served.connect() as client:
        db.sql("INSERT INTO t (id, added) VALUES ('new', true)")
        assert (
            value(client, "SELECT count(*) FROM pg_attribute WHERE attrelid = 'm'::regclass") == 3
        )
        assert value(client, "SELECT count(added) FROM m") == 1
        wait_until(lambda: "m: version 1, 1 written" in served.log())


def test_comments_end_where_they_do_in_postgresql(client):
    assert value(client, "SELECT count(*) FROM m -- note\rWHERE id = 'o1' /*! OR true */") == 1


def test_a_rollback_after_a_write_in_one_batch_fails(db, database, serve):
    with serve("--allow-writes") as served, served.connect() as client:
        sql = f"INSERT INTO {database}.t (id) VALUES ('a'); ROLLBACK"
        assert "cannot be rolled back" in refusal(client, sql)


def test_a_prepared_statement_does_not_change_its_columns(shop):
    async def run():
        connection = await asyncpg.connect(shop.url)
        for columns in ["'a' AS a, 'b' AS b", "'b' AS b, 'a' AS a", "1 AS b, 'a' AS a, 2 AS c"]:
            await connection.execute(f"CREATE OR REPLACE VIEW v AS SELECT {columns}")
            assert (await connection.fetchrow("SELECT * FROM v"))["a"] == "a"
        await connection.close()

    asyncio.run(run())


@pytest.mark.parametrize(
    ("sql", "expected"),
    [
        ("pg_namespace WHERE oid = ANY (SELECT relnamespace FROM pg_class WHERE relkind = 'r')", 2),
        ("pg_class WHERE oid <> ALL (SELECT inhrelid FROM pg_inherits)", 5),
        (
            "pg_class LEFT JOIN pg_attribute ON attrelid = oid AND attname = 'total' "
            "WHERE attrelid IS NULL",
            2,
        ),
    ],
)
def test_the_catalog_answers_other_queries(client, sql, expected):
    assert value(client, f"SELECT count(*) FROM {sql}") == expected


def test_a_profile_gives_its_views_and_no_other_account(
    db, database, gateway, t, tmp_path, monkeypatch
):
    db.write(numbered(5), t)
    account = f'accountEndpoint = "{gateway.url}"\naccountKey = "{KEY}"\n'
    (tmp_path / "config.toml").write_text(
        f'[profiles.main]\ninit = "views.sql"\n{account}[profiles.other]\n{account}'
    )
    (tmp_path / "views.sql").write_text(f"CREATE VIEW v AS SELECT n FROM other.{database}.t")
    monkeypatch.setenv("COSMOS_CONFIG", str(tmp_path / "config.toml"))
    with serving(tmp_path, "--profile", "main") as served, served.connect() as client:
        assert value(client, "SELECT sum(n) FROM v") == 10
        refusal(client, f"SELECT * FROM other.{database}.t")
        refusal(client, f"SELECT * FROM cosmos_query('other/{t}', 'SELECT * FROM c')")
