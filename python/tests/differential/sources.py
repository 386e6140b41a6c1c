"""Makes what follows FROM: tables, derived tables, arrays and the joins between them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from .data import FIELDS, ITEM_TYPES, TABLES, TYPE_OF_NAME
from .expressions import SCALARS, Expressions
from .scope import Column, Scope, unusable
from .sql import Level, Sql, Type, joined

ALIASES = ["a", "b", "c", "a", "b", "c", "t", "u", "m", "home", "item"]
JOINS = ["JOIN", "JOIN", "LEFT JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"]


@dataclass(frozen=True)
class Query:
    sql: Sql
    columns: dict[str, Type]


@dataclass(frozen=True)
class Source:
    sql: Sql
    columns: Sequence[Column]
    row_key: Sequence[str] = ()
    """Columns that tell all its rows apart, if it has any."""


class Sources:
    def __init__(self, expressions: Expressions, derived: Callable[[Scope], Query | None]) -> None:
        self.expressions = expressions
        self.random = expressions.random
        self.chance = expressions.chance
        self._derived = derived
        # A container takes several times as long to read, so most statements have none.
        self.table_names = list(TABLES) if self.chance(0.3) else ["m", "m", "item"]
        self.with_queries: dict[str, dict[str, Type]] = {}

    def tables(self, outer: Scope | None, joins: int) -> Source:
        source = self.single(outer, [])
        for remaining in reversed(range(joins)):
            source = self._join(source, outer, is_last=remaining == 0)
        return source

    def single(self, outer: Scope | None, beside: Sequence[Column]) -> Source:
        # DuckDB lets a derived table see the tables before it, even without LATERAL.
        if self.chance(0.2) and (query := self._derived(Scope(unusable(beside), outer))):
            return self._aliased(query, beside, "", "derived table")
        if self.chance(0.03):
            return self._values(beside)
        if self.with_queries and self.chance(0.6):
            return self.table(self.random.choice(list(self.with_queries)), beside)
        return self.table(self.random.choice(self.table_names), beside)

    def table(self, name: str, beside: Sequence[Column]) -> Source:
        is_free = all(column.table != name for column in beside)
        alias = name if is_free and self.chance(0.5) else self.alias(beside)
        sql = Sql(name if alias == name else f"{name} AS {alias}", type=Type.TABLES)
        if name in self.with_queries:
            return Source(sql, _columns(alias, self.with_queries[name]))
        return Source(sql, _columns(alias, TABLES[name].columns), [f"{alias}.id"])

    def alias(self, beside: Sequence[Column]) -> str:
        taken = {column.table for column in beside}
        return self.random.choice([alias for alias in ALIASES if alias not in taken])

    def link(self, left: Scope, right: Scope) -> Sql:
        """Compares a column of one scope with one of another, most often for equality."""
        type = self.random.choice([Type.INT, Type.INT, Type.TEXT])
        operator = self.random.choice([*["="] * 10, "<", ">=", "<>", "IS NOT DISTINCT FROM"])
        sides = [self.expressions.column(type, left, 0), self.expressions.column(type, right, 1)]
        parts = [side or self.expressions.constant(type) for side in sides]
        self.random.shuffle(parts)
        level = Level.IS if operator.startswith("IS") else Level.COMPARE
        template, levels = f"{{0}} {operator} {{1}}", [level + 1] * 2
        feature = None if operator == "=" else f"_ {operator} _"
        return Sql(template, parts, Type.BOOL, level=level, part_levels=levels, feature=feature)

    def join_condition(
        self, left: Sequence[Column], right: Sequence[Column], outer: Scope | None
    ) -> Sql:
        scope = Scope([*left, *right], outer)
        if self.chance(0.15):
            return self.expressions.condition(scope)
        link = self.link(Scope([*left, *unusable(right)]), Scope([*unusable(left), *right]))
        return self.and_perhaps(link, scope)

    def and_perhaps(self, condition: Sql, scope: Scope) -> Sql:
        if self.chance(0.6):
            return condition
        level = Level.AND if self.chance(0.85) else Level.OR
        parts = [condition, self.expressions.condition(scope, 1)]
        template, feature = f"{{0}} {level.name} {{1}}", f"_ {level.name} _"
        return Sql(
            template, parts, Type.BOOL, level=level, part_levels=[level] * 2, feature=feature
        )

    def unnest(self, scope: Scope, beside: Sequence[Column]) -> Source | None:
        type = self.random.choice(list(ITEM_TYPES))
        array = self.expressions.column(type, scope, 0)
        if array is None:
            return None
        alias, item = self.alias(beside), ITEM_TYPES[type]
        ours = f"UNNEST({{0}}) AS {alias}"
        if item is Type.LINE:
            fields = [Column(alias, name, TYPE_OF_NAME[name]) for name in FIELDS[item]]
            columns = [replace(field, needs_table=True) for field in fields]
            columns.append(Column(alias, alias, item, is_usable=False))
            duckdb = f"LATERAL (SELECT unnest({{0}}, recursive := true)) AS {alias}"
            return Source(Sql(ours, [array], duckdb=duckdb, feature="UNNEST"), columns)
        name = self.random.choice(["v", "item" if item is Type.INT else "s"])
        columns = [Column(alias, name, item)]
        if self.chance(0.3):
            template = f"UNNEST({{0}}) WITH ORDINALITY AS {alias}({name}, k)"
            columns.append(Column(alias, "k", Type.INT))
            return Source(Sql(template, [array], feature="WITH ORDINALITY"), columns)
        return Source(Sql(f"{ours}({name})", [array], feature="UNNEST"), columns)

    def _join(self, left: Source, outer: Scope | None, is_last: bool) -> Source:
        if right := self._lateral(left, outer):
            kind = self.random.choice(["CROSS JOIN", "JOIN", "LEFT JOIN"])
        else:
            right = self.single(outer, left.columns)
            kind = self.random.choice([*JOINS, "CROSS JOIN"])
            if (
                kind != "CROSS JOIN"
                and self.chance(0.3)
                and (using := self._using(left, right, kind))
            ):
                return using
        if kind == "CROSS JOIN":
            template = "{0}, {1}" if is_last and self.chance(0.5) else "{0} CROSS JOIN {1}"
            sql = Sql(template, [left.sql, right.sql], Type.TABLES, feature=kind)
        else:
            on = self.join_condition(left.columns, right.columns, outer)
            if right.sql.type is None and self.chance(0.6):
                on = Sql("true")
            template = f"{{0}} {kind} {{1}} ON {{2}}"
            sql = Sql(template, [left.sql, right.sql, on], Type.TABLES, feature=kind)
        return Source(sql, [*left.columns, *right.columns], _row_key(left, right))

    def _lateral(self, left: Source, outer: Scope | None) -> Source | None:
        scope = Scope(left.columns, outer)
        if self.chance(0.6 if self.expressions.topic == "nested" else 0.05):
            return self.unnest(scope, left.columns)
        if self.chance(0.12) and (query := self._derived(scope)):
            source = self._aliased(query, left.columns, "LATERAL ", "LATERAL")
            return replace(source, sql=replace(source.sql, type=None))
        return None

    def _using(self, left: Source, right: Source, kind: str) -> Source | None:
        on_left = [column.name for column in left.columns if not column.is_merged]
        shared = [column for column in right.columns if column.name in on_left]
        fit = [
            column
            for column in shared
            if column.type in SCALARS
            and on_left.count(column.name) == 1
            and any(
                (other.name, other.type, other.needs_table) == (column.name, column.type, False)
                for other in left.columns
            )
        ]
        if not fit:
            return None
        if fit == shared and self.chance(0.5):
            keys, template, feature = fit, f"{{0}} NATURAL {kind} {{1}}", f"NATURAL {kind}"
        else:
            keys = self.random.sample(fit, min(len(fit), self.random.choice([1, 1, 2])))
            template = f"{{0}} {kind} {{1}} USING ({', '.join(key.name for key in keys)})"
            feature = f"{kind} USING"
        names = [key.name for key in keys]
        columns = [
            replace(column, is_merged=True) if column.name in names else column
            for column in [*left.columns, *right.columns]
        ]
        columns += [Column(None, key.name, key.type) for key in keys]
        sql = Sql(template, [left.sql, right.sql], Type.TABLES, feature=feature)
        return Source(sql, columns, _row_key(left, right))

    def _aliased(self, query: Query, beside: Sequence[Column], prefix: str, feature: str) -> Source:
        alias = self.alias(beside)
        sql = Sql(f"{prefix}({{0}}) AS {alias}", [query.sql], Type.TABLES, feature=feature)
        return Source(sql, _columns(alias, query.columns))

    def _values(self, beside: Sequence[Column]) -> Source:
        alias, columns = self.alias(beside), {"k": Type.INT, "s": Type.TEXT}
        rows = [
            Sql("({0}, {1})", [self.expressions.constant(type) for type in columns.values()])
            for _ in range(self.random.randint(1, 3))
        ]
        template = f"(VALUES {{0}}) AS {alias}(k, s)"
        sql = Sql(template, [joined(", ", rows)], Type.TABLES, feature="VALUES")
        return Source(sql, _columns(alias, columns))


def _columns(alias: str, types: dict[str, Type]) -> list[Column]:
    return [Column(alias, name, type) for name, type in types.items()]


def _row_key(left: Source, right: Source) -> list[str]:
    return [*left.row_key, *right.row_key] if left.row_key and right.row_key else []
