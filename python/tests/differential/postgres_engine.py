"""Runs statements in PostgreSQL, through `psql`. It leaves nothing in the database."""

import json
import subprocess
from typing import Any

from .data import TABLES, Data, as_arrow
from .engine import Answer
from .expressions import TYPE_NAMES
from .sql import Dialect, Statement, Type

POSTGRES_TYPES = TYPE_NAMES | {
    Type.TEXT: "TEXT",
    Type.ISO: "TEXT",
    Type.MIXED: "TEXT",
    Type.INTS: "BIGINT[]",
    Type.TEXTS: "TEXT[]",
    Type.HOME: "home_object",
    Type.LINES: "line_object[]",
}
PREPARATION = """
    BEGIN;
    CREATE SCHEMA judge;
    SET LOCAL search_path = judge;
    SET LOCAL TimeZone = 'UTC';
    SET LOCAL jit = off;
    CREATE TYPE home_object AS (n BIGINT, town TEXT);
    CREATE TYPE line_object AS (n BIGINT, sku TEXT);
    CREATE FUNCTION array_has(ANYARRAY, ANYELEMENT) RETURNS BOOLEAN STRICT LANGUAGE SQL
        AS 'SELECT array_position($1, $2) IS NOT NULL';
    CREATE FUNCTION array_sort(ANYARRAY) RETURNS ANYARRAY STRICT LANGUAGE SQL
        AS 'SELECT ARRAY(SELECT unnest($1) ORDER BY 1)';
    CREATE FUNCTION array_reverse(ANYARRAY) RETURNS ANYARRAY STRICT LANGUAGE SQL
        AS 'SELECT ARRAY(SELECT $1[at] FROM generate_subscripts($1, 1, true) AS at)';
"""


class PostgresEngine:
    """The database must sort text by code point, as it does with the locale `C.UTF-8`."""

    def __init__(self, url: str) -> None:
        self._command = ["psql", url, "-X", "-qAt", "-v", "ON_ERROR_STOP=1"]
        subprocess.run([*self._command, "-c", ""], check=True)

    def run(self, statement: Statement, data: Data) -> Answer:
        text = statement.sql.text(Dialect.POSTGRES)
        if statement.target is None:
            asking = f"SELECT row_to_json(answer) FROM ({text}) answer;"
        else:
            stored = f"SELECT row_to_json(stored) FROM {statement.target} stored;"
            asking = f"{text};\n\\echo :ROW_COUNT\n{stored}"
        script = f"{PREPARATION}{_tables(data)}\n{asking}\nROLLBACK;"
        done = subprocess.run(self._command, input=script, capture_output=True, text=True)
        if done.returncode != 0:
            return Answer(error=done.stderr.strip())
        lines = done.stdout.replace('+00:00"', '"').splitlines()
        if statement.target is None:
            return Answer([_row(line) for line in lines])
        return Answer([[int(lines[0])]], [json.loads(line) for line in lines[1:]])


def _tables(data: Data) -> str:
    statements = []
    for name, documents in data.items():
        table = TABLES[name]
        columns = ", ".join(f"{column} {POSTGRES_TYPES[t]}" for column, t in table.columns.items())
        rows = json.dumps(as_arrow(table, documents).to_pylist(), default=str)
        statements.append(f"CREATE TABLE {name} ({columns});")
        source = f"json_populate_recordset(NULL::{name}, $${rows}$$)"
        statements.append(f"INSERT INTO {name} SELECT * FROM {source};")
    return "\n".join(statements)


def _row(line: str) -> list[Any]:
    """The values of a JSON object, in which a name can occur twice."""
    objects = []

    def keep(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        objects.append(pairs)
        return dict(pairs)

    json.loads(line, object_pairs_hook=keep)
    # The outermost object is the last to end.
    return [value for _, value in objects[-1]]
