"""Runs statements in DuckDB."""

import duckdb

from .data import TABLES, Data, as_arrow
from .differences import DIFFERENCES
from .engine import Answer
from .sql import Dialect, Statement

MACROS = """
    CREATE MACRO any_is_true(tests) AS CASE
        WHEN list_contains(tests, true) THEN true
        WHEN list_count(tests) = len(tests) THEN false
    END;
    CREATE MACRO concat_or_null(a, b) AS
        CASE WHEN a IS NOT NULL OR b IS NOT NULL THEN list_concat(a, b) END;
"""


class DuckDbEngine:
    def __init__(self, optimizes: bool = True) -> None:
        self._optimizes = optimizes
        self._connect()

    def _connect(self) -> None:
        self._db = duckdb.connect(config={"autoinstall_known_extensions": False, "threads": 1})
        self._held: Data | None = None
        self._db.execute(f"SET TimeZone = 'UTC'; {MACROS}")
        for difference in DIFFERENCES:
            if difference.duckdb_setting:
                self._db.execute(f"SET {difference.duckdb_setting}")
        if not self._optimizes:
            self._db.execute("PRAGMA disable_optimizer")

    def run(self, statement: Statement, data: Data) -> Answer:
        self._load(data)
        try:
            return self._answer(statement)
        except (duckdb.InternalException, duckdb.FatalException) as error:
            self._connect()
            return Answer(error=str(error))
        except duckdb.Error as error:
            return Answer(error=str(error))

    def _answer(self, statement: Statement) -> Answer:
        text = statement.sql.text(Dialect.DUCKDB)
        if statement.target is None:
            return Answer(self._db.execute(text).fetchall())
        self._db.execute("BEGIN")
        try:
            if statement.verb == "UPDATE":
                # DuckDB's own count has a row once for each of its matches in FROM.
                count = len(set(self._db.execute(f"{text} RETURNING id").fetchall()))
            else:
                [(count,)] = self._db.execute(text).fetchall()
            rows = self._db.execute(f"FROM {statement.target}").fetchall()
            names = TABLES[statement.target].columns
            return Answer([[count]], [dict(zip(names, row, strict=True)) for row in rows])
        finally:
            self._db.execute("ROLLBACK")

    def _load(self, data: Data) -> None:
        if data is self._held:
            return
        for name, documents in data.items():
            if self._held is None or documents is not self._held[name]:
                self._db.register("loaded", as_arrow(TABLES[name], documents))
                self._db.execute(f"CREATE OR REPLACE TABLE {name} AS FROM loaded")
        self._held = data
