"""Runs statements in the product, on an emulator and on tables in memory."""

from __future__ import annotations

import json
import re
import subprocess
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import datafusion_cosmosdb as cosmos

from .data import TABLES, Data, Document, Table, as_arrow, samples
from .engine import Answer
from .expressions import TYPE_NAMES
from .sql import Statement

SYSTEM_PROPERTIES = {"_rid", "_self", "_etag", "_ts", "_attachments", "_lsn"}


@contextmanager
def our_engine() -> Iterator[OurEngine]:
    command = [
        sys.executable,
        "-m",
        "datafusion_cosmosdb",
        "emulator",
        "--port=0",
        "--partitions=2",
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as emulator:
        try:
            assert emulator.stdout is not None
            url = re.findall(r"http://127\.0\.0\.1:\d+", emulator.stdout.readline())[0]
            with cosmos.connect(url, key="a2V5") as db:
                yield OurEngine(db)
        finally:
            emulator.kill()


class OurEngine:
    def __init__(self, db: cosmos.Connection) -> None:
        self._db = db
        self._held: Data = {}
        db.sql("SET datafusion.execution.target_partitions = 2; CREATE DATABASE cosmos.judge")
        for table in TABLES.values():
            if table.partition_key:
                self._create(table)

    def run(self, statement: Statement, data: Data) -> Answer:
        text = statement.sql.text()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cosmos.CosmosWarning)
            for name in TABLES.keys() & re.findall(r"\w+", text):
                self._load(TABLES[name], data[name])
            answer = self._answer(text)
            if statement.target is None:
                return answer
            stored = self._held[statement.target] = self._stored(TABLES[statement.target])
            return replace(answer, stored=stored)

    def _answer(self, text: str) -> Answer:
        try:
            return Answer(self._db.sql(text).fetchall())
        except cosmos.Error as error:
            return Answer(error=str(error))
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:
            # A panic in Rust is not an `Exception`.
            return Answer(error=f"panic or unexpected {type(error).__name__}: {error}")

    def _create(self, table: Table) -> None:
        key = f"TBLPROPERTIES (partitionKeyPath = '/{table.partition_key}')"
        self._db.sql(f"CREATE TABLE cosmos.judge.{table.name} {key}")
        self._load(table, samples(table))
        columns = ""
        if table.is_declared:
            types = (f"{name} {TYPE_NAMES[type]}" for name, type in table.columns.items())
            columns = f"({', '.join(types)})"
        location = f"STORED AS COSMOS LOCATION 'judge/{table.name}'"
        self._db.sql(f"CREATE EXTERNAL TABLE {table.name} {columns} {location}")
        assert self._db.sql(f"SELECT * FROM {table.name}").columns == list(table.columns)

    def _load(self, table: Table, documents: list[Document]) -> None:
        """Makes the table hold these documents, with as few writes as it can."""
        held = self._held.get(table.name)
        if held is documents:
            return
        self._held[table.name] = documents
        if table.partition_key is None:
            self._db.register(table.name, as_arrow(table, documents))
            return
        location, key = f"judge/{table.name}", table.partition_key
        identities = {(document["id"], document[key]) for document in documents}
        if extra := [old for old in held or [] if (old["id"], old.get(key)) not in identities]:
            self._db.write(extra, location, options={"write.strategy": "ItemDelete"})
        # As text, since Python takes `True` for `1`.
        texts = {json.dumps(old, sort_keys=True) for old in held or []}
        if changed := [new for new in documents if json.dumps(new, sort_keys=True) not in texts]:
            self._db.write(changed, location)

    def _stored(self, table: Table) -> list[Document]:
        if table.partition_key is None:
            return list(self._db.sql(f"SELECT * FROM {table.name}").to_arrow().to_pylist())
        rows = self._db.sql(f"SELECT _rawBody FROM {table.name}").fetchall()
        return [
            {
                name: value
                for name, value in json.loads(text).items()
                if name not in SYSTEM_PROPERTIES
            }
            for (text,) in rows
        ]
