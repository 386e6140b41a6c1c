"""Each client connects, lists tables and columns, and reads rows."""

import asyncio
import shutil
import subprocess
from pathlib import Path

import adbc_driver_postgresql.dbapi as adbc
import asyncpg
import pandas
import pytest
import sqlalchemy

from .conftest import PASSWORD

JDBC_DRIVER = Path("/usr/share/java/postgresql.jar")
needs_psql = pytest.mark.skipif(not shutil.which("psql"), reason="psql is not installed")
needs_jdbc = pytest.mark.skipif(
    not (shutil.which("javac") and JDBC_DRIVER.exists()), reason="the JDBC driver is not installed"
)


@needs_psql
@pytest.mark.parametrize(
    ("command", "expected"),
    [
        (r"\l", "cosmos|analyst|UTF8"),
        (r"\dn", "public|analyst\nshop|analyst\n"),
        (r"\d", "public|m|table|analyst\npublic|sales|view|analyst\n"),
        (r"\dt+ shop.c*", "shop|customers|table|analyst|permanent|||\n"),
        (r"\d shop.orders", "id|text||not null|\ncustomerId|text|||\n"),
        (r"\d+ m", "id|text||not null||plain"),
        (r"\d+ sales", "at|timestamp without time zone||||plain|\ntotal|double precision"),
        (r"\du", "analyst||{}"),
        (r"\copy (SELECT 'a,b' AS t, NULL AS n) TO STDOUT CSV HEADER", 't,n\n"a,b",\n'),
        ("SELECT count(*) FROM shop.orders; SELECT 2", "400\n2\n"),
    ],
)
def test_psql(shop, command, expected):
    said = subprocess.check_output(["psql", "-XAt", shop.url, "-c", command], text=True)
    assert said.startswith(expected)


@needs_psql
def test_psql_reads_through_a_cursor(shop):
    command = ["psql", "-XAt", "-v", "FETCH_COUNT=150", shop.url, "-c", "SELECT id FROM m"]
    assert len(set(subprocess.check_output(command).split())) == 400


def test_asyncpg(shop):
    async def run():
        async with asyncpg.create_pool(shop.url, min_size=1, max_size=1) as pool:
            async with pool.acquire() as connection:
                sql = "SELECT name, price, stock FROM shop.products WHERE id = $1 AND price < $2"
                statement = await connection.prepare(sql)
                assert [it.name for it in statement.get_parameters()] == ["text", "float8"]
                # Some products have text for their stock, so that column is text.
                assert tuple(await statement.fetchrow("p5", 9)) == ("Notebook", 4.5, "47")
                await connection.execute("SET application_name = 'changed'")
                async with connection.transaction():
                    rows = connection.cursor("SELECT id FROM m LIMIT $1", 120, prefetch=50)
                    assert len([row async for row in rows]) == 120
            sql = "SELECT count(*) FROM shop.products WHERE id = ANY($1) AND price = ANY($2)"
            assert await pool.fetchval(sql, ["p5", "p6"], [4.5]) == 1
            assert await pool.fetchval("SHOW application_name") == ""

    asyncio.run(run())


def test_sqlalchemy_and_pandas(shop):
    engine = sqlalchemy.create_engine(shop.url.replace("postgresql:", "postgresql+psycopg:"))
    inspector = sqlalchemy.inspect(engine)
    assert inspector.get_schema_names() == ["information_schema", "public", "shop"]
    assert (inspector.get_table_names(), inspector.get_view_names()) == (["m"], ["sales"])
    assert inspector.get_view_definition("sales").startswith("SELECT CAST")
    metadata = sqlalchemy.MetaData()
    metadata.reflect(engine, schema="shop")
    orders = metadata.tables["shop.orders"]
    assert [str(orders.c[name].type) for name in ["total", "items"]] == [
        "DOUBLE PRECISION",
        "JSONB",
    ]
    top = orders.select().where(orders.c.total > 2500).order_by(orders.c.total.desc()).limit(1)
    assert pandas.read_sql(top, engine)["id"].tolist() == ["o159"]
    assert len(pandas.read_sql_table("sales", engine)) == 400
    city = orders.c.shipTo["city"].astext
    assert pandas.read_sql(sqlalchemy.select(city).distinct(), engine).size > 3
    engine.dispose()


def test_adbc(shop):
    with adbc.connect(shop.url) as connection, connection.cursor() as cursor:
        cursor.execute("SELECT * FROM sales")
        table = cursor.fetch_arrow_table()
        assert (table.num_rows, str(table.schema.types[0])) == (400, "timestamp[us]")
        cursor.execute("SELECT id FROM shop.orders WHERE total > $1", (2570.5,))
        assert cursor.fetchall() == [("o159",)]
        cursor.execute("SELECT id FROM m WHERE false")
        assert cursor.fetchall() == []
        assert connection.adbc_get_table_schema("sales").names == ["at", "total"]
        (catalog,) = connection.adbc_get_objects(db_schema_filter="shop").read_all().to_pylist()
        tables = catalog["catalog_db_schemas"][0]["db_schema_tables"]
        assert {it["table_name"]: len(it["table_columns"]) for it in tables}["orders"] == 8


@needs_jdbc
def test_jdbc(shop):
    url = f"jdbc:postgresql://127.0.0.1:{shop.port}/cosmos?user=analyst&password={PASSWORD}"
    command = ["java", "-cp", JDBC_DRIVER, Path(__file__).with_name("Metadata.java"), url]
    assert subprocess.check_output(command, text=True).splitlines() == [
        "catalogs [cosmos]",
        "schemas [information_schema, pg_catalog, public, shop]",
        "tables [customers, orders, products]",
        "views [sales]",
        "columns [at, timestamp, total, float8]",
        *[
            f"{it} []"
            for it in ["keys", "references", "indexes", "functions", "procedures", "types"]
        ],
        "known true true",
        *["shop jsonb [o159]"] * 7,
    ]
