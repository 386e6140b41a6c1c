"""Makes a failing case as small as it can be while it still fails."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from .data import TABLES, VALUES
from .expressions import TYPE_NAMES, literal, typed_null
from .judge import Case
from .sql import NOTHING, Sql, Type

StillFails = Callable[[Case], bool]


def shrink(case: Case, still_fails: StillFails) -> Case:
    return _shrink_data(_shrink_statement(case, still_fails), still_fails)


def tables_of(case: Case) -> list[str]:
    """The tables that the statement reads or changes."""
    pieces = [piece for piece in case.statement.sql.walk() if piece.type in (Type.TABLES, None)]
    first_words = {piece.template.split(" ")[0] for piece in pieces}
    return [name for name in TABLES if name in first_words]


def _shrink_statement(case: Case, still_fails: StillFails) -> Case:
    tried = set()
    while True:
        size = _size(case.statement.sql)
        for sql in _variants(case.statement.sql):
            text = sql.text()
            if _size(sql) >= size or text in tried:
                continue
            tried.add(text)
            smaller = replace(case, statement=replace(case.statement, sql=sql))
            if still_fails(smaller):
                case = smaller
                break
        else:
            return case


def _size(sql: Sql) -> tuple[int, int]:
    return sum(bool(piece.template) for piece in sql.walk()), len(sql.text())


def _variants(root: Sql) -> Iterator[Sql]:
    """Statements with one piece left out or made simpler, the largest pieces first."""
    pieces = sorted(root.walk(), key=_size, reverse=True)
    if root.feature is None or root.type is Type.QUERY:
        yield from (piece for piece in pieces if piece.type is Type.QUERY)
    for piece in pieces:
        for simpler in _simpler(piece):
            # A query that has lost its order must no longer be compared in order.
            is_whole = piece is root or piece.type is not Type.QUERY
            variant = root.replacing(piece, simpler)
            yield (
                variant if is_whole or not piece.is_ordered else replace(variant, is_ordered=False)
            )


def _simpler(piece: Sql) -> Iterator[Sql]:
    if piece.is_optional:
        yield NOTHING
    if piece.type is Type.QUERY:
        # Only a side of a set operation, or a query without its order, has the same columns.
        yield from (part for part in piece.parts if part.type is Type.QUERY)
    elif piece.type is not None and piece.parts:
        if piece.type in TYPE_NAMES:
            yield from (literal(value, piece.type) for value in VALUES[piece.type][:2])
            yield typed_null(piece.type)
        yield from (inner for inner in piece.walk() if inner.type is piece.type)


def _shrink_data(case: Case, still_fails: StillFails) -> Case:
    for name in tables_of(case):
        for document in case.data[name]:
            others = [other for other in case.data[name] if other is not document]
            smaller = replace(case, data=case.data | {name: others})
            if still_fails(smaller):
                case = smaller
    return case
