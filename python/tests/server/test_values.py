"""Parameters, results and COPY, as psycopg reads and writes them."""

import csv
import io
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal

import pytest
from conftest import stored
from psycopg.types.json import Jsonb

from .conftest import refusal, value

TEXT = 'it\'s "é", \\ \t\r\n$1 ; --'
VALUES = [
    None,
    True,
    -7,
    2**63 - 1,
    0.1,
    -1e300,
    float("inf"),
    TEXT,
    "",
    b"\x00\xff",
    date(1999, 12, 31),
    time(23, 59, 1, 500),
    datetime(1969, 7, 20, 20, 17, 40, 1),
    datetime(2026, 3, 1, 12, tzinfo=UTC),
    timedelta(days=-2, seconds=5, microseconds=7),
    Decimal("-12345678901234567890.0123"),
]


@pytest.mark.parametrize("placeholder", ["%t", "%b"])
@pytest.mark.parametrize("binary", [False, True])
def test_a_value_comes_back(client, placeholder, binary):
    for sent in VALUES:
        assert value(client, f"SELECT {placeholder}", [sent], binary=binary) == sent
    assert value(client, f"SELECT {placeholder}", [Decimal("2.50")], binary=binary) == 2.5
    for items in [[1, 70000], [TEXT, "NULL", None, " "], [0.5]]:
        assert value(client, f"SELECT %s = ANY({placeholder})", [items[0], items], binary=binary)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(
    ("sql", "expected"),
    [
        *[
            (f"CAST('{it}' AS DECIMAL(20, 6))", Decimal(it))
            for it in ["0", "0.000012", "-10000", "12345.6789"]
        ],
        ("named_struct('a', [[1], []], 'b', NULL)", {"a": [[1], []], "b": None}),
        ("MAP {1: 'a'}", {"1": "a"}),
        ("CAST(0.5 AS REAL)", 0.5),
        ("arrow_cast('a', 'Dictionary(Int8, Utf8)')", "a"),
        ("TIMESTAMP '2026-01-02' - TIMESTAMP '2026-01-03 01:00:00'", timedelta(hours=-25)),
        ("row_number() OVER ()", 1),
        (r"'\x6162'::bytea", b"ab"),
        (
            """'it''s' = ANY('{a,"it''s"}') AND NOT 1 = ANY('{}') AND 2 = ANY('{1,2}'::int[])""",
            True,
        ),
        ("shipTo#>>'{city}' = shipTo.city FROM m WHERE shipTo.city > ''", True),
        ("'a'::uuid", "a"),
        ("[CAST(1.5 AS integer), CAST(-1.6 AS bigint), CAST(floor(1.5) AS int)]", [2, -2, 1]),
        ("CAST(price AS BIGINT) FROM shop.products WHERE id = 'p5'", 5),
        ("shipTo->>'city' = shipTo.city FROM m WHERE shipTo.city > ''", True),
    ],
)
def test_a_result(client, sql, expected, binary):
    assert value(client, f"SELECT {sql}", binary=binary) == expected


def test_numbers_and_times_are_read_as_postgresql_reads_them(client):
    assert value(client, "SELECT 7 / %s", [Decimal(2)]) == 3.5
    assert value(client, "SELECT TIMESTAMP '2026-03-01 12:00:00' = %s", ["2026-03-01 12:00:00+01"])
    assert value(client, "SELECT now()").tzinfo is not None
    client.execute("SET TIME ZONE 'Asia/Tokyo'")
    instant = value(client, "SELECT %s::timestamptz", ["2026-03-01 09:00:00"])
    assert instant == datetime(2026, 3, 1, tzinfo=UTC)


def test_a_value_that_does_not_fit_is_an_error(client):
    assert "column n" in refusal(client, "SELECT arrow_cast('18446744073709551615', 'UInt64') AS n")
    assert refusal(client, "SELECT CAST(%s AS BIGINT)", ["many"]).startswith("22P02 $1")
    assert "compare text" in refusal(client, """SELECT shipTo->'city' = '"a"'::jsonb FROM m""")
    assert refusal(client, "SELECT 1 / (value - 9000) FROM range(9001)").startswith("22012")


@pytest.mark.parametrize("options", ["", "(FORMAT binary)"])
def test_copy(client, options):
    sql = f"COPY (VALUES (%s, 1.5), (NULL, NULL), ('', 2), ('\\N', 3)) TO STDOUT {options}"
    with client.cursor().copy(sql, [TEXT.replace("\\", "/")]) as copy:
        copy.set_types(["text", "float8"])
        rows = list(copy.rows())
    assert rows == [(TEXT.replace("\\", "/"), 1.5), (None, None), ("", 2), ("\\N", 3)]


def test_copy_a_table_as_csv(client):
    sql = "COPY shop.orders (id, items) TO STDOUT (FORMAT csv, HEADER, DELIMITER ';')"
    with client.cursor().copy(sql) as copy:
        rows = list(csv.DictReader(io.StringIO(b"".join(copy).decode()), delimiter=";"))
    assert len(rows) == 400 and rows[0]["items"].startswith('[{"productId":')


def test_a_write_stores_each_parameter_as_its_type(db, database, serve):
    db.sql("INSERT INTO t (id, n, o) VALUES ('a', 1, {'x': 1})")
    with serve("--allow-writes") as served, served.connect() as client:
        insert = f"INSERT INTO {database}.t (id, n, o) VALUES (%s, %s, %s)"
        assert client.execute(insert, ["b'", 2, Jsonb({"y": [None]})]).rowcount == 1
        # Many drivers send every value as text without a type.
        assert client.execute(insert, ["7", "3", '{"x": 4}']).rowcount == 1
        assert client.execute(f"UPDATE {database}.t SET n = %s WHERE id = %s", ["5", "a"]).rowcount
        client.execute(
            f"UPDATE {database}.t SET o.x = %s, n = n + %s WHERE n = %s", ["8", "1", "5"]
        )
        merge = f"""MERGE INTO {database}.t t USING (VALUES ('7'), ('c')) s (id) ON t.id = s.id
            WHEN MATCHED THEN UPDATE SET n = %s
            WHEN NOT MATCHED THEN INSERT (id, n) VALUES (s.id, %s)"""
        assert client.execute(merge, ["30", "9"]).rowcount == 2
        client.execute(f"""UPDATE {database}.t SET o = '{{"x": 5}}', s = '[1]' WHERE id = '7'""")
        assert "does not merge" in refusal(
            client, f"UPDATE {database}.t SET o = o || '{{}}'::jsonb"
        )
        client.execute(f"UPDATE {database}.t SET o = %s WHERE id = 'c'", [[Jsonb({"z": 1})]])
    assert stored(db) == [
        {"id": "7", "n": 30, "o": {"x": 5}, "s": "[1]"},
        {"id": "a", "n": 6, "o": {"x": 8}},
        {"id": "b'", "n": 2, "o": {"y": [None]}},
        {"id": "c", "n": 9, "o": [{"z": 1}]},
    ]
