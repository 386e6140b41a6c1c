"""Tiny tables with many ties and nulls, whose names collide with those of columns and fields."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date, datetime
from random import Random
from typing import Any

import pyarrow

from .sql import Type

Document = dict[str, Any]
Data = dict[str, list[Document]]


@dataclass(frozen=True)
class Table:
    name: str
    column_names: str
    partition_key: str | None = None
    """None for a table in memory."""
    is_declared: bool = False

    @property
    def columns(self) -> dict[str, Type]:
        return {name: TYPE_OF_NAME[name] for name in self.column_names.split()}


# A name has the same type wherever it is used, so a name that is captured still gives an answer.
TYPE_OF_NAME = {
    **dict.fromkeys(["n", "k", "item"], Type.INT),
    **dict.fromkeys(["id", "pk", "s", "town", "sku"], Type.TEXT),
    "x": Type.FLOAT,
    "flag": Type.BOOL,
    "born": Type.DATE,
    "seen": Type.TIME,
    "stamp": Type.ISO,
    "stock": Type.MIXED,
    "nums": Type.INTS,
    "tags": Type.TEXTS,
    "home": Type.HOME,
    "lines": Type.LINES,
}
TABLES = {
    table.name: table
    for table in [
        Table("t", "id flag home k lines n nums s stamp tags x", partition_key="id"),
        Table("u", "id flag item k nums pk s stock", partition_key="pk"),
        Table("home", "id born n seen town", partition_key="id", is_declared=True),
        Table("m", "id born flag home k lines n nums s seen tags x"),
        Table("item", "id item k sku town"),
    ]
}
FIELDS = {Type.HOME: ["n", "town"], Type.LINE: ["n", "sku"]}
ITEM_TYPES = {Type.INTS: Type.INT, Type.TEXTS: Type.TEXT, Type.LINES: Type.LINE}

# The floats have exact sums. Some times are near the end of a month, or a change of the clocks.
VALUES: dict[Type, list[Any]] = {
    Type.INT: [0, 1, 1, 2, 2, 3, -1, -2, 7],
    Type.FLOAT: [0.5, 1.0, 1.5, 2.0, 2.5, -1.5, 0.0, 10.25],
    Type.TEXT: ["a", "a", "b", "ab", "Ab", "abc", "", "a%", "a_c", "a.c", "1", "2", "é", " b "],
    Type.BOOL: [True, False],
    Type.DATE: ["2024-01-31", "2024-02-29", "2024-03-10", "2023-12-31", "1969-12-31"],
    Type.TIME: [
        "2024-01-31T00:00:00",
        "2024-02-29T23:30:00",
        "2024-03-10T06:30:00",
        "2024-03-10T12:00:00.250",
        "2023-12-31T23:59:59",
        "1969-12-31T18:00:00",
    ],
    Type.MIXED: [1, 2, 10, 2.5, "2", "none"],
}
VALUES[Type.ISO] = [f"{time}Z" for time in VALUES[Type.TIME]]

# A property that is added after inference, so that no column shows it. Every write must keep it.
UNSEEN = "unseen"


def make_data(random: Random) -> Data:
    data = {}
    for table in TABLES.values():
        count = random.choice([0, 1, *[4, 5, 6, 7] * 5])
        data[table.name] = [_document(random, table, str(at + 1)) for at in range(count)]
    return data


def _document(random: Random, table: Table, id: str) -> Document:
    document = _object(random, list(table.columns)) | {"id": id}
    if table.partition_key == "pk":
        document["pk"] = random.choice(["a", "b", "1"])
    return document


def _object(random: Random, names: list[str]) -> Document:
    found = {name: _value(random, TYPE_OF_NAME[name]) for name in names if random.random() > 0.1}
    if random.random() < 0.2:
        found[UNSEEN] = random.choice([1, "1", None, [1, "a", {}], {"deep": None}])
    return found


def _value(random: Random, type: Type) -> Any:
    if random.random() < 0.12:
        return None
    if type in FIELDS:
        return _object(random, FIELDS[type])
    if type in ITEM_TYPES:
        return [_value(random, ITEM_TYPES[type]) for _ in range(random.randint(0, 3))]
    return random.choice(VALUES[type])


def samples(table: Table) -> list[Document]:
    """Documents with every property, from which the table's columns are inferred."""

    def full(type: Type, at: int) -> Any:
        if type in FIELDS:
            return {name: full(TYPE_OF_NAME[name], at) for name in FIELDS[type]}
        return [full(ITEM_TYPES[type], at)] if type in ITEM_TYPES else VALUES[type][at]

    columns = table.columns.items()
    return [{name: full(type, at) for name, type in columns} | {"id": str(at)} for at in (0, -1)]


def as_arrow(table: Table, documents: list[Document]) -> pyarrow.Table:
    """The rows that the documents stand for, worked out with no help from the product."""
    columns = table.columns.items()
    schema = pyarrow.schema([(name, _arrow_type(type)) for name, type in columns])
    rows = [{name: _cell(row.get(name), type) for name, type in columns} for row in documents]
    return pyarrow.Table.from_pylist(rows, schema)


def _cell(value: Any, type: Type) -> Any:
    if value is None:
        return None
    if type is Type.DATE:
        return date.fromisoformat(value)
    if type is Type.TIME:
        return datetime.fromisoformat(value)
    return str(value) if type is Type.MIXED else value


def _arrow_type(type: Type) -> pyarrow.DataType:
    if type in FIELDS:
        return pyarrow.struct([(name, _arrow_type(TYPE_OF_NAME[name])) for name in FIELDS[type]])
    if type in ITEM_TYPES:
        return pyarrow.list_(_arrow_type(ITEM_TYPES[type]))
    return {
        Type.INT: pyarrow.int64(),
        Type.FLOAT: pyarrow.float64(),
        Type.BOOL: pyarrow.bool_(),
        Type.DATE: pyarrow.date32(),
        Type.TIME: pyarrow.timestamp("us"),
    }.get(type, pyarrow.string())
