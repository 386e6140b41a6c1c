"""Puts answers in a form in which those that mean the same are equal."""

import json
from collections.abc import Sequence
from datetime import date, datetime, timezone
from decimal import Decimal
from typing import Any

from .data import TABLES, UNSEEN, Data, Document, as_arrow
from .differences import DEFAULT
from .engine import Answer
from .sql import Statement


def our_lines(statement: Statement, data: Data, answer: Answer) -> list[str]:
    """A line for each row, and for each document that a write has left."""
    lines = _row_lines(statement, answer)
    if statement.target is not None:
        before = _before(statement.target, data)
        lines += sorted(
            _document_line(statement, document, document, is_new=document["id"] not in before)
            for document in answer.stored
        )
    return lines


def expected_lines(statement: Statement, data: Data, answer: Answer) -> list[str]:
    """The same for an engine that has only columns. What it did not assign must be as it was."""
    lines = _row_lines(statement, answer)
    if statement.target is not None:
        before = _before(statement.target, data)
        lines += sorted(
            _document_line(statement, row, before.get(row["id"], row), row["id"] not in before)
            for row in answer.stored
        )
    return lines


def is_untouched(target: str, data: Data, stored: Sequence[Document]) -> bool:
    return sorted(map(_text, stored)) == sorted(map(_text, _before(target, data).values()))


def _before(target: str, data: Data) -> dict[str, Document]:
    table, documents = TABLES[target], data[target]
    if table.partition_key is None:
        documents = as_arrow(table, documents).to_pylist()
    return {document["id"]: document for document in documents}


def _row_lines(statement: Statement, answer: Answer) -> list[str]:
    if statement.target is not None and DEFAULT in statement.sql.walk():
        return []
    lines = [_text(row) for row in answer.rows]
    return lines if statement.sql.is_ordered else sorted(lines)


def _document_line(statement: Statement, values: Document, rest: Document, is_new: bool) -> str:
    """The assigned paths as columns would show them, and all the others exactly."""
    if is_new:
        return _text(_as_columns(values))
    assigned, rest = {}, dict(rest)
    for path in statement.assigned:
        name, _, field = path.partition(".")
        if not field:
            assigned[path] = values.get(name)
            rest.pop(name, None)
            continue
        assigned[path] = (values.get(name) or {}).get(field)
        # Setting a field makes its parent, so an empty parent counts as none.
        rest[name] = {key: value for key, value in (rest.get(name) or {}).items() if key != field}
    return f"{_text(rest['id'])} has {_text(_as_columns(assigned))} and keeps {_text(rest)}"


def _as_columns(value: Any) -> Any:
    """Leaves out what a column cannot tell: null from missing, and properties with no column."""
    if isinstance(value, dict):
        shown = {name: item for name, item in value.items() if name != UNSEEN}
        return {name: _as_columns(item) for name, item in shown.items() if item is not None}
    return [_as_columns(item) for item in value] if isinstance(value, list) else value


def _text(value: Any) -> str:
    return json.dumps(_plain(value), sort_keys=True, ensure_ascii=False)


def _plain(value: Any) -> Any:
    """Numbers are compared by value to 12 digits, and times as ISO text in UTC."""
    if isinstance(value, float | Decimal):
        rounded = float(f"{value:.12g}")
        return int(rounded) if rounded.is_integer() else rounded
    if isinstance(value, datetime):
        if value.tzinfo is not None:
            value = value.astimezone(timezone.utc)
        return f"{value:%Y-%m-%dT%H:%M:%S.%f}".rstrip("0").rstrip(".")
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if value is None or isinstance(value, int | str) else repr(value)
