"""Makes UPDATE, DELETE and MERGE statements."""

from __future__ import annotations

from dataclasses import replace
from random import Random

from .data import FIELDS, TABLES, TYPE_OF_NAME
from .differences import DEFAULT
from .expressions import SCALARS
from .queries import Queries
from .scope import Scope, unusable
from .sources import Source
from .sql import NOTHING, Sql, Statement, Type, joined, listed, optional

TARGETS = [*["t"] * 5, *["u"] * 3, "home", "m"]
# Times are left out, since the form in which they are stored is a matter of options.
ASSIGNABLE = [Type.INT, Type.FLOAT, Type.TEXT, Type.BOOL, Type.INTS, Type.TEXTS, Type.LINES]


class Writes:
    """Makes one statement."""

    def __init__(self, random: Random) -> None:
        self.random = random
        self.queries = Queries(random)
        self.expressions = self.queries.expressions
        self.sources = self.queries.sources
        self.chance = self.expressions.chance
        self.table = TABLES[random.choice(TARGETS)]
        self.sources.table_names = [*self.sources.table_names, self.table.name]
        target = self.sources.table(self.table.name, [])
        self.target = replace(target, sql=replace(target.sql, type=None))
        self.assigned: set[str] = set()

    def update(self) -> Statement:
        scope, other, where = self._rows("FROM")
        parts = [self.target.sql, self._assignments(scope), other, where]
        return self._statement("UPDATE", "UPDATE {0} SET {1}{2}{3}", parts)

    def delete(self) -> Statement:
        prefix = self.queries.with_clause()
        _, other, where = self._rows("USING")
        parts = [prefix, self.target.sql, other, where]
        return self._statement("DELETE", "{0}DELETE FROM {1}{2}{3}", parts)

    def merge(self) -> Statement:
        mine, source = self.target.columns, self._merge_source()
        theirs = source.columns
        on = Sql(f"{self.target.row_key[0]} = {source.row_key[0]}", type=Type.BOOL)
        if self.chance(0.7):
            on = self.sources.and_perhaps(on, Scope([*mine, *theirs]))
        else:
            on = self.sources.join_condition(mine, theirs, None)
        both = Scope([*mine, *theirs])
        only_mine = Scope([*mine, *unusable(theirs)])
        only_theirs = Scope([*unusable(mine), *theirs])
        clauses = []
        if self.chance(0.4):
            clauses.append(self._when("MATCHED", both, self._change(both), 1))
        if self.chance(0.7):
            clauses.append(self._when("MATCHED", both, self._change(both)))
        if self.chance(0.25):
            clauses.append(self._when("NOT MATCHED BY SOURCE", only_mine, self._change(only_mine)))
        if self.chance(0.5) or not clauses:
            clauses.append(
                self._when("NOT MATCHED", only_theirs, self._insert(only_theirs, source))
            )
        parts = [self.target.sql, source.sql, on, joined("", clauses)]
        return self._statement("MERGE", "MERGE INTO {0} USING {1} ON {2}{3}", parts)

    def _statement(self, verb: str, template: str, parts: list[Sql]) -> Statement:
        feature = verb if self.table.partition_key else f"{verb} in memory"
        sql = Sql(template, parts, feature=feature)
        return Statement(sql, verb, self.table.name, frozenset(self.assigned))

    def _rows(self, keyword: str) -> tuple[Scope, Sql, Sql]:
        """The scope, perhaps a clause with another table, and the WHERE clause."""
        mine = self.target.columns
        if self.chance(0.75):
            return Scope(mine), NOTHING, self.queries.where(Scope(mine), 0.95)
        other = self.sources.single(None, mine)
        condition = self.sources.join_condition(mine, other.columns, None)
        clause = optional(f" {keyword} {{0}}", other.sql, feature=keyword)
        return Scope([*mine, *other.columns]), clause, optional(" WHERE {0}", condition)

    def _merge_source(self) -> Source:
        """Rows with ids of their own, from which new documents take theirs."""
        name = self.random.choice(self.sources.table_names)
        source = self.sources.table(name, self.target.columns)
        if self.chance(0.6):
            return replace(source, sql=replace(source.sql, type=None))
        where = self.queries.where(Scope(source.columns), 1)
        template = f"(SELECT * FROM {{0}}{{1}}) AS {source.columns[0].table}"
        return replace(source, sql=Sql(template, [source.sql, where]))

    def _when(self, case: str, scope: Scope, action: Sql, conditional: float = 0.4) -> Sql:
        condition = NOTHING
        if self.chance(conditional):
            condition = optional(" AND {0}", self.expressions.condition(scope, 1))
        return optional(f" WHEN {case}{{0}} THEN {{1}}", condition, action, feature=f"WHEN {case}")

    def _change(self, scope: Scope) -> Sql:
        if self.chance(0.3):
            return Sql("DELETE")
        return Sql("UPDATE SET {0}", [self._assignments(scope)])

    def _insert(self, scope: Scope, source: Source) -> Sql:
        values = {"id": Sql(f"'new' || {source.row_key[0]}")}
        if self.table.partition_key == "pk":
            values["pk"] = Sql("'a'")
        for name in self._some_columns():
            if value := self._value(TYPE_OF_NAME[name], scope):
                values[name] = value
        template = f"INSERT ({', '.join(values)}) VALUES ({{0}})"
        return Sql(template, [joined(", ", list(values.values()))])

    def _some_columns(self) -> list[str]:
        names = [
            name
            for name, type in self.table.columns.items()
            if type in ASSIGNABLE and name not in ("id", self.table.partition_key)
        ]
        return self.random.sample(names, self.random.randint(1, 2))

    def _value(self, type: Type, scope: Scope) -> Sql | None:
        return self.expressions.any(type, scope, self.random.randint(0, 2))

    def _assignments(self, scope: Scope) -> Sql:
        assignments = []
        for name in self._some_columns():
            type = TYPE_OF_NAME[name]
            value = None if type in SCALARS and self.chance(0.05) else self._value(type, scope)
            # A column that is set to itself would be refused.
            if value and value.template.split(".")[-1] == name and self.chance(0.8):
                value = self.expressions.any(type, scope, 2)
            assignments.append(Sql(f"{name} = {{0}}", [value or DEFAULT]))
            self.assigned.add(name)
        if self.table.name == "t" and self.chance(0.2):
            assignments.insert(0, self._field_assignment(scope))
        return listed(assignments)

    def _field_assignment(self, scope: Scope) -> Sql:
        """DuckDB sets only whole columns, so it is given the other field as well."""
        name = self.random.choice(FIELDS[Type.HOME])
        self.assigned.add(f"home.{name}")
        old = f"{self.target.columns[0].table}.home"
        fields = [
            f"{field} := " + ("{0}" if field == name else f"{old}.{field}")
            for field in FIELDS[Type.HOME]
        ]
        value = self.expressions.scalar(TYPE_OF_NAME[name], scope, 1)
        duckdb = f"home = struct_pack({', '.join(fields)})"
        return Sql(f"home.{name} = {{0}}", [value], duckdb=duckdb, feature="SET a field")
