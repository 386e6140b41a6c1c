"""Makes queries and subqueries that have only one right answer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from random import Random

from .aggregates import DIRECTIONS, Aggregates
from .data import TYPE_OF_NAME
from .expressions import SCALARS, Expressions
from .forms import COMPARISONS
from .scope import Column, Scope, unusable
from .sources import Query, Source, Sources
from .sql import NOTHING, Level, Sql, Type, joined, listed, optional

SET_OPERATIONS = ["UNION", "UNION ALL", "INTERSECT", "INTERSECT ALL", "EXCEPT", "EXCEPT ALL"]
LIMITS = ["LIMIT 1", "LIMIT 2", "LIMIT 3", "LIMIT 0", "OFFSET 1", "LIMIT 2 OFFSET 1"]
NESTED = [Type.INTS, Type.INTS, Type.TEXTS, Type.HOME, Type.LINES]


class Queries:
    """Makes the queries of one statement."""

    def __init__(self, random: Random) -> None:
        self.random = random
        self.expressions = Expressions(random, self._subquery)
        self.chance = self.expressions.chance
        self.aggregates = Aggregates(self.expressions)
        self.sources = Sources(self.expressions, self._derived)
        # The further queries that the statement may hold. Small statements are quick to plan.
        self._spare = random.choice([0, 0, 0, 1, 1, 1, 1, 2, 2, 3])

    def statement(self) -> Sql:
        if self.chance(0.2):
            return self._expression_test()
        prefix = self.with_clause()
        query = self._query(None, self._types(), is_outermost=True).sql
        if prefix is NOTHING:
            return query
        return Sql("{0}{1}", [prefix, query], is_ordered=query.is_ordered)

    def with_clause(self) -> Sql:
        if not (self.chance(0.15) and self._spend()):
            return NOTHING
        name = self.random.choice(["w", "w", "m", "item"])
        if name == "w" and self.chance(0.2):
            step = self.random.choice(["UNION", "UNION ALL"])
            first = self._select(None, [Type.INT], ["n"]).sql
            self.sources.with_queries[name] = {"n": Type.INT}
            rest = "SELECT n + 2 FROM w WHERE n BETWEEN -2 AND 3"
            template = f"WITH RECURSIVE w AS (SELECT n::BIGINT AS n FROM ({{0}}) a {step} {rest}) "
            return optional(template, first, feature="WITH RECURSIVE")
        query = self._query(None, self._types())
        self.sources.with_queries[name] = query.columns
        return optional(f"WITH {name} AS ({{0}}) ", query.sql, feature="WITH")

    def where(self, scope: Scope, probability: float) -> Sql:
        if scope.outer and any(map(any, scope.outer.spellings(Type.INT))) and self.chance(0.6):
            link = self.sources.link(scope, replace(scope, columns=unusable(scope.columns)))
            return optional(
                " WHERE {0}", self.sources.and_perhaps(link, scope), feature="correlated"
            )
        if not self.chance(probability):
            return NOTHING
        return optional(" WHERE {0}", self.expressions.condition(scope, self.random.randint(1, 2)))

    def _spend(self) -> bool:
        self._spare -= 1
        return self._spare >= 0

    def _types(self) -> list[Type]:
        types = [self.expressions.scalar_type() for _ in range(self.random.choice([1, 2, 2, 3]))]
        if self.expressions.topic == "nested" and self.chance(0.5):
            types.append(self.random.choice(NESTED))
        return types

    def _names(self, types: Sequence[Type]) -> list[str]:
        """Names for a select list, many of which are also those of columns."""
        names: list[str] = []
        for at, type in enumerate(types):
            usual = [name for name in TYPE_OF_NAME if TYPE_OF_NAME[name] is type]
            name = self.random.choice(usual) if usual and self.chance(0.5) else f"c{at}"
            names.append(f"c{at}" if name in names else name)
        return names

    def _expression_test(self) -> Sql:
        """One deep expression on one table, as a column or as a filter."""
        self._spare = 0
        source = self.sources.table(self.random.choice(self.sources.table_names), [])
        scope = Scope(source.columns)
        if self.chance(0.5):
            parts = [source.sql, self.expressions.condition(scope, 3)]
            return Sql("SELECT id FROM {0} WHERE {1}", parts, Type.QUERY)
        types = [Type.BOOL, self.expressions.scalar_type()]
        if self.expressions.topic == "times":
            types.append(Type.ZONED)
        type = self.random.choice(types)
        value = self.expressions.any(type, scope, 3) or self.expressions.condition(scope, 3)
        return Sql("SELECT id, {1} AS c0 FROM {0}", [source.sql, value], Type.QUERY)

    def _derived(self, outer: Scope) -> Query | None:
        return self._query(outer, [Type.INT, *self._types()[1:]]) if self._spend() else None

    def _query(self, outer: Scope | None, types: list[Type], is_outermost: bool = False) -> Query:
        """A select or a set operation, perhaps with an order and a limit."""
        if is_outermost and self.chance(0.05):
            return self._star()
        if self.chance(0.25) and self._spend():
            query = self._set_operation(outer, [type for type in types if type in SCALARS])
        else:
            query = self._select(outer, types, self._names(types))
        has_limit = self.chance(0.2)
        if query.sql.is_ordered or not (has_limit or (is_outermost and self.chance(0.2))):
            return query
        limit = self._limit() if has_limit else NOTHING
        parts = [query.sql, self._order(list(query.columns.values())), limit]
        template = "{0} ORDER BY {1}{2}"
        sql = Sql(
            template, parts, Type.QUERY, level=Level.NONE, feature="ORDER BY", is_ordered=True
        )
        return replace(query, sql=sql)

    def _direction(self, type: Type) -> str:
        """Here NULLS FIRST or LAST also applies to the items of an array, so that gets neither."""
        return self.random.choice(DIRECTIONS if type in SCALARS else ["", " DESC"])

    def _order(self, types: Sequence[Type]) -> Sql:
        """An order by every column, so that rows which tie cannot be told apart."""
        places = self.random.sample(range(len(types)), len(types))
        return joined(", ", [Sql(f"{at + 1}{self._direction(types[at])}") for at in places])

    def _limit(self) -> Sql:
        limit = self.random.choice(LIMITS)
        return optional(f" {limit}", feature="OFFSET" if "OFFSET" in limit else "LIMIT")

    def _set_operation(self, outer: Scope | None, types: list[Type]) -> Query:
        names = self._names(types)
        first = self._select(outer, types, names)
        sides = [first.sql, self._select(outer, types, self._names(types)).sql]
        if self.chance(0.25):
            at, third = self.random.randrange(2), self._select(outer, types, names).sql
            sides[at] = self._combined([sides[at], third])
        return replace(first, sql=self._combined(sides))

    def _combined(self, sides: list[Sql]) -> Sql:
        operation = self.random.choice(SET_OPERATIONS)
        level = Level.INTERSECT if "INTERSECT" in operation else Level.UNION
        template, levels = f"{{0}} {operation} {{1}}", [level, level + 1]
        return Sql(template, sides, Type.QUERY, level=level, part_levels=levels, feature=operation)

    def _star(self) -> Query:
        source = self.sources.tables(None, self.random.randrange(2))
        where = self.where(Scope(source.columns), 0.6)
        # After USING, the engines give the columns of a plain `*` in different orders.
        is_plain = source.row_key and not any(column.is_merged for column in source.columns)
        star = "*" if is_plain and self.chance(0.6) else f"{source.columns[0].table}.*"
        sql = Sql(f"SELECT {star} FROM {{0}}{{1}}", [source.sql, where], Type.QUERY, feature="*")
        return Query(sql, {})

    def _select(
        self, outer: Scope | None, types: list[Type], names: list[str], is_one_row: bool = False
    ) -> Query:
        source = self._source(outer)
        scope = Scope(source.columns, outer, names)
        where = self.where(scope, 0.55)
        grouping = NOTHING
        if is_one_row or self.chance(0.25):
            scope, grouping = self._grouped(scope, has_keys=not is_one_row and self.chance(0.75))
        elif self.chance(0.17):
            plain = scope
            scope = replace(
                scope, special=lambda type: self.aggregates.window(type, plain, source.row_key)
            )
        items: list[Sql] = []
        columns = {}
        for type, name in zip(types, names, strict=True):
            value = scope.special(type) if scope.special and not items else None
            value = value or self.expressions.any(type, scope, self.random.choice([0, 0, 0, 1, 2]))
            if value is not None:
                items.append(Sql(f"{{0}} AS {name}", [value]))
                columns[name] = type
        body = [joined(", ", items), source.sql, where, grouping]
        if not is_one_row and self.chance(0.03):
            order = Sql(", ".join(f"{name}{self._direction(columns[name])}" for name in columns))
            template = f"SELECT DISTINCT ON ({names[0]}) {{0}} FROM {{1}}{{2}}{{3}} ORDER BY {{4}}"
            sql = Sql(template, [*body, order], Type.QUERY, level=Level.NONE, feature="DISTINCT ON")
            return Query(replace(sql, is_ordered=True), columns)
        distinct = optional("DISTINCT ", feature="DISTINCT") if self.chance(0.1) else NOTHING
        return Query(Sql("SELECT {4}{0} FROM {1}{2}{3}", [*body, distinct], Type.QUERY), columns)

    def _source(self, outer: Scope | None) -> Source:
        if outer is None:
            return self.sources.tables(None, self.random.choice([0, 0, 0, 0, 1, 1, 1, 2]))
        wants_array = self.expressions.topic == "nested" and self.chance(0.4)
        if wants_array and (array := self.sources.unnest(outer, [])):
            return array
        return self.sources.tables(outer, int(self.chance(0.12)))

    def _grouped(self, scope: Scope, has_keys: bool) -> tuple[Scope, Sql]:
        """The scope after grouping, and the clauses GROUP BY and HAVING."""
        fit = [c for c in scope.columns if c.table and c.is_usable and c.type in SCALARS]
        chosen = self.random.sample(fit, min(len(fit), self.random.randint(1, 2) * has_keys))
        keys = [Sql(f"{column.table}.{column.name}") for column in chosen]
        computed = None
        if keys and self.chance(0.2):
            computed = self.expressions.scalar(self.expressions.scalar_type(), scope.alone(), 1)
            # A constant would be read as the number of a column.
            computed = computed if computed.parts else None
        columns: list[Column] = [
            replace(column, is_usable=column in chosen) for column in scope.columns
        ]

        def special(type: Type) -> Sql | None:
            if computed and computed.type is type and self.chance(0.5):
                return computed
            return self.aggregates.aggregate(type, scope)

        grouped = replace(scope, columns=columns, special=special)
        group_by = having = NOTHING
        if keys:
            shape = self.random.choice([*["{0}"] * 8, "ROLLUP ({0})", "CUBE ({0})"])
            feature = "GROUP BY" if shape == "{0}" else shape.split()[0]
            all_keys = listed([*keys, computed] if computed else keys)
            group_by = optional(f" GROUP BY {shape}", all_keys, feature=feature)
        if self.chance(0.3):
            condition = self.expressions.condition(grouped, 1)
            having = optional(" HAVING {0}", condition, feature="HAVING")
        return grouped, joined("", [group_by, having])

    def _subquery(self, type: Type, scope: Scope) -> Sql | None:
        """Perhaps an expression that holds a query."""
        is_test = type is Type.BOOL
        if not (type in SCALARS and self.chance(0.6 if is_test else 0.3) and self._spend()):
            return None
        # The aggregates and windows of the outer query cannot stand in the inner one.
        outer = replace(scope, special=None)
        if not is_test:
            return self._scalar_subquery(type, outer)
        if self.chance(0.3):
            return self._exists(outer)
        compared = self.random.choice([Type.INT, Type.INT, self.expressions.scalar_type()])
        value = self.expressions.scalar(compared, scope, int(self.chance(0.2)))
        operator = self.random.choice(COMPARISONS)
        if self.chance(0.3):
            parts = [value, self._scalar_subquery(compared, outer)]
            template, level, feature = f"{{0}} {operator} {{1}}", Level.COMPARE, None
        else:
            parts = [value, self._query(outer, [compared]).sql]
            word = self.random.choice(["IN", "IN", "NOT IN", "NOT IN", "ANY", "ALL"])
            level = Level.LIKE if "IN" in word else Level.COMPARE
            template = (
                f"{{0}} {word} ({{1}})" if "IN" in word else f"{{0}} {operator} {word} ({{1}})"
            )
            feature = f"{word} (query)"
        return Sql(template, parts, type, level=level, part_levels=[level + 1], feature=feature)

    def _exists(self, outer: Scope) -> Sql:
        query = self._query(outer, [Type.INT]).sql
        # Which rows a limit keeps does not matter here, so it needs no order.
        limit = self._limit() if not query.is_ordered and self.chance(0.2) else NOTHING
        word = self.random.choice(["EXISTS", "NOT EXISTS"])
        level = Level.ATOM if word == "EXISTS" else Level.NOT
        return Sql(f"{word} ({{0}}{{1}})", [query, limit], Type.BOOL, level=level, feature=word)

    def _scalar_subquery(self, type: Type, outer: Scope) -> Sql:
        is_one_row = self.chance(0.75)
        query = self._select(outer, [type], self._names([type]), is_one_row).sql
        if is_one_row or query.is_ordered:
            return Sql("({0})", [query], type, feature="scalar subquery")
        offset = optional(" OFFSET 1", feature="OFFSET") if self.chance(0.3) else NOTHING
        parts = [query, self._order([type]), offset]
        return Sql("({0} ORDER BY {1} LIMIT 1{2})", parts, type, feature="subquery with LIMIT 1")
