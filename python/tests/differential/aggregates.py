"""Makes calls of aggregates and window functions whose results do not depend on chance."""

from __future__ import annotations

from collections.abc import Sequence

from .expressions import SCALARS, Expressions
from .form import Form
from .scope import Scope
from .sql import NOTHING, Sql, Type, joined, optional

DIRECTIONS = ["", "", " DESC", " NULLS FIRST", " DESC NULLS LAST"]

AGGREGATES = [
    *[Form(Type.INT, "count(*)")] * 3,
    Form(Type.INT, "count({text})"),
    Form(Type.INT, "count({int})"),
    Form(Type.INT, "count(DISTINCT {int})"),
    *[Form(Type.INT, "sum({int})")] * 2,
    Form(Type.INT, "sum(DISTINCT {int})"),
    Form(Type.FLOAT, "sum({float})"),
    Form(Type.FLOAT, "avg({int})"),
    Form(Type.FLOAT, "avg({float})"),
    Form(Type.BOOL, "bool_and({bool})"),
    Form(Type.BOOL, "bool_or({bool})"),
    *(
        Form(type, f"{name}({{{type.name.lower()}}})")
        for type in [Type.INT, Type.FLOAT, Type.TEXT, Type.DATE, Type.TIME]
        for name in ["min", "max"]
    ),
]
# Rows that tie get the same result from these.
RANKS = [
    Form(Type.INT, "rank()"),
    Form(Type.INT, "dense_rank()"),
    Form(Type.FLOAT, "percent_rank()"),
    Form(Type.FLOAT, "cume_dist()"),
]
# These need an order with no ties.
POSITIONS = [
    Form(Type.INT, "row_number()"),
    Form(Type.INT, "ntile(3)"),
    Form(None, "lag({any})"),
    Form(None, "lead({any}, 2)"),
    Form(None, "lag({any}, 1, {any})"),
    Form(None, "first_value({any})"),
    Form(None, "last_value({any})"),
    Form(None, "nth_value({any}, 2)"),
]
BOUNDS = [
    "UNBOUNDED PRECEDING",
    "2 PRECEDING",
    "1 PRECEDING",
    "CURRENT ROW",
    "1 FOLLOWING",
    "2 FOLLOWING",
    "UNBOUNDED FOLLOWING",
]


class Aggregates:
    def __init__(self, expressions: Expressions) -> None:
        self.expressions = expressions
        self.random = expressions.random
        self.chance = expressions.chance

    def aggregate(self, type: Type, scope: Scope) -> Sql | None:
        if type in (Type.INTS, Type.TEXT) and (type is Type.INTS or self.chance(0.2)):
            return self._collected(type, scope)
        call = self._call(AGGREGATES, type, scope)
        return call and _as_type(type, call, self._filter(scope))

    def window(self, type: Type, scope: Scope, row_key: Sequence[str]) -> Sql | None:
        """`row_key` has columns that tell all the rows apart, or is empty."""
        has_no_ties = bool(row_key) and self.chance(0.6)
        family = self.random.choice([AGGREGATES, POSITIONS if has_no_ties else RANKS])
        call = self._call(family, type, scope)
        if call is None:
            return None
        partition = NOTHING
        if self.chance(0.5):
            key = self._argument(self.expressions.scalar_type(), scope)
            partition = optional("PARTITION BY {0} ", key, feature="PARTITION BY")
        order = [joined("", [self._argument(Type.INT, scope), self._direction()])]
        if has_no_ties:
            order += [Sql(name) for name in row_key]
        frame = self._frame(has_no_ties) if self.chance(0.6) else NOTHING
        ordering = Sql("ORDER BY {0}{1}", [joined(", ", order), frame])
        if family is AGGREGATES and self.chance(0.2):
            ordering = NOTHING
        only = self._filter(scope) if family is AGGREGATES else NOTHING
        over = Sql("{0} OVER ({1}{2})", [only, partition, ordering], feature="OVER")
        return _as_type(type, call, over)

    def _call(self, family: list[Form], type: Type, scope: Scope) -> Sql | None:
        choices = [form for form in family if form.type in (type, None)]
        if not choices or type not in SCALARS:
            return None
        form = self.random.choice(choices)
        types = [type if hole == "any" else Type[hole.upper()] for hole in form.holes]
        return form.filled(None, [self._argument(type, scope) for type in types])

    def _collected(self, type: Type, scope: Scope) -> Sql | None:
        if type is Type.TEXT:
            template, value = "string_agg({0}, ',' ORDER BY {0}{1})", Type.TEXT
        else:
            template, value = "array_agg({0} ORDER BY {0}{1})", Type.INT
        column = self.expressions.column(value, scope.alone())
        name = template.split("(")[0]
        return column and Sql(template, [column, self._direction()], type, feature=name)

    def _argument(self, type: Type, scope: Scope) -> Sql:
        own = scope.alone()
        column = self.expressions.column(type, own)
        return column if column and self.chance(0.75) else self.expressions.scalar(type, own, 1)

    def _filter(self, scope: Scope) -> Sql:
        if not self.chance(0.15):
            return NOTHING
        condition = self.expressions.condition(scope.alone(), 1)
        return optional(" FILTER (WHERE {0})", condition, feature="FILTER")

    def _direction(self) -> Sql:
        return optional(self.random.choice(DIRECTIONS))

    def _frame(self, has_no_ties: bool) -> Sql:
        unit = self.random.choice(
            ["ROWS", "ROWS", "GROUPS"] if has_no_ties else ["RANGE", "GROUPS"]
        )
        start = self.random.randrange(len(BOUNDS) - 1)
        end = self.random.randrange(max(start, 1), len(BOUNDS))
        return optional(f" {unit} BETWEEN {BOUNDS[start]} AND {BOUNDS[end]}", feature=unit)


def _as_type(type: Type, call: Sql, suffix: Sql) -> Sql:
    """PostgreSQL's sums and averages of integers are decimals, which divide in another way."""
    cast = {Type.INT: "::BIGINT", Type.FLOAT: "::FLOAT8"}.get(type, "")
    return Sql("{0}{1}", [call, suffix], type, postgres=f"({{0}}{{1}}){cast}")
