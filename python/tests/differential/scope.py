"""The names that an expression can use, and the ways in which it can spell them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from .sql import Sql, Type


@dataclass(frozen=True)
class Column:
    table: str | None
    """None for a lambda's parameter, and for the column that `USING` makes of two."""
    name: str
    type: Type
    is_usable: bool = True
    """False if it only hides other names, as a column that is not grouped does."""
    is_merged: bool = False
    """Whether `USING` has given its bare name to another column."""
    needs_table: bool = False


@dataclass(frozen=True)
class Scope:
    columns: Sequence[Column] = ()
    outer: Scope | None = None
    output_names: Sequence[str] = ()
    """The aliases of the select list. DuckDB alone lets other clauses see them."""
    special: Callable[[Type], Sql | None] | None = None
    """Makes the aggregates or window functions that may stand here."""
    allows_subqueries: bool = True

    def spellings(self, type: Type) -> list[list[str]]:
        """For each level from this one outward, the names that mean a column of this type."""
        found = []
        tables: set[str | None] = set()
        names: set[str] = set()
        for scope in self._levels():
            found.append(list(scope._own_spellings(type, tables, names)))
            tables |= {column.table or column.name for column in scope.columns}
            tables |= {column.name for column in scope.columns if column.type is Type.HOME}
            names |= {column.name for column in scope.columns} | {*scope.output_names}
        return found

    def _own_spellings(
        self, type: Type, hidden_tables: set[str | None], hidden_names: set[str]
    ) -> Iterator[str]:
        bare_names = [column.name for column in self.columns if not column.is_merged]
        # `home.n` would be a column of a table named `home`, and not a field.
        tables = hidden_tables | {
            column.table for level in self._levels() for column in level.columns
        }
        for column in self.columns:
            if column.type is not type or not column.is_usable:
                continue
            if column.table and column.table not in hidden_tables:
                yield f"{column.table}.{column.name}"
            is_hidden = column.name in hidden_names or column.name in self.output_names
            is_object = type in (Type.HOME, Type.LINE)
            is_unclear = bare_names.count(column.name) > 1 or (is_object and column.name in tables)
            if not (column.is_merged or column.needs_table or is_hidden or is_unclear):
                yield column.name

    def _levels(self) -> Iterator[Scope]:
        scope: Scope | None = self
        while scope is not None:
            yield scope
            scope = scope.outer

    def alone(self) -> Scope:
        """Only this level's columns, as in the argument of an aggregate."""
        return Scope(self.columns, output_names=self.output_names, allows_subqueries=False)


def unusable(columns: Sequence[Column]) -> list[Column]:
    return [replace(column, is_usable=False) for column in columns]
