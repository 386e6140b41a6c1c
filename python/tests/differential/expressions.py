"""Makes expressions of a given type, with brackets only where PostgreSQL's grammar needs them."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from random import Random
from typing import Any

from . import forms
from .data import ITEM_TYPES, VALUES
from .differences import DIFFERENCES, float_literal
from .form import Form
from .scope import Column, Scope
from .sql import Level, Sql, Type

SCALARS = [*[Type.INT] * 8, *[Type.TEXT] * 5, *[Type.BOOL] * 3, *[Type.FLOAT] * 2]
SCALARS += [Type.DATE, Type.TIME]
TYPE_NAMES = {
    Type.INT: "BIGINT",
    Type.FLOAT: "DOUBLE PRECISION",
    Type.TEXT: "VARCHAR",
    Type.BOOL: "BOOLEAN",
    Type.DATE: "DATE",
    Type.TIME: "TIMESTAMP",
}
PARAMETER_NAMES = ["v", "v", "item", "item", "n", "t", "home"]

# A statement draws on the basics and on one topic, so that the forms of a topic often meet.
BASICS = [*forms.LOGIC * 3, *forms.TESTS, *forms.CHOICES]
TOPICS = {
    "logic": [],
    "numbers": forms.NUMBERS * 2,
    "text": [*forms.TEXT_FUNCTIONS, *forms.PATTERNS] * 2,
    "times": forms.TIMES * 4,
    "nested": [*forms.ARRAYS, *forms.OBJECTS] * 3,
}
EVERY_FORM = [form for difference in DIFFERENCES for form in difference.forms]
EVERY_FORM += dict.fromkeys(form for topic in TOPICS.values() for form in topic)


@cache
def _forms(topic: str, type: Type) -> list[Form]:
    types = (type, None) if type in SCALARS else (type,)
    return [form for form in [*BASICS, *TOPICS[topic], *EVERY_FORM] if form.type in types]


def literal(value: Any, type: Type) -> Sql:
    if type is Type.FLOAT:
        return float_literal(value)
    if type is Type.INT:
        return Sql(str(value), type=type, level=Level.SIGN if value < 0 else Level.ATOM)
    if type is Type.BOOL:
        return Sql(str(value).lower(), type=type)
    prefix = {Type.DATE: "DATE ", Type.TIME: "TIMESTAMP "}.get(type, "")
    return Sql(f"{prefix}'{value}'", type=type)


def typed_null(type: Type) -> Sql:
    return Sql(f"CAST(NULL AS {TYPE_NAMES[type]})", type=type)


class Expressions:
    def __init__(self, random: Random, subquery: Callable[[Type, Scope], Sql | None]) -> None:
        self.random = random
        self.topic = random.choice(list(TOPICS))
        self._subquery = subquery

    def chance(self, probability: float) -> bool:
        return self.random.random() < probability

    def scalar_type(self) -> Type:
        if self.topic == "times" and self.chance(0.4):
            return self.random.choice([Type.TIME, Type.DATE])
        return self.random.choice(SCALARS)

    def scalar(self, type: Type, scope: Scope, depth: int) -> Sql:
        """An expression of one of the types in `SCALARS`, of which there always is one."""
        found = self.any(type, scope, depth)
        assert found is not None
        return found

    def condition(self, scope: Scope, depth: int = 2) -> Sql:
        return self.scalar(Type.BOOL, scope, depth)

    def any(self, type: Type, scope: Scope, depth: int) -> Sql | None:
        """None if the scope lacks what the type needs, such as an array of objects."""
        if depth > 0:
            if scope.allows_subqueries and (found := self._subquery(type, scope)):
                return found
            wants_lambda = self.topic == "nested" and self.chance(0.2)
            if wants_lambda and (found := self._lambda(type, scope, depth)):
                return found
            if found := self._operation(type, scope, depth):
                return found
        return self._leaf(type, scope) or self._operation(type, scope, 0)

    def column(self, type: Type, scope: Scope, outward: float = 0.04) -> Sql | None:
        """A column of the nearest level that has one or, by the chance `outward`, of another."""
        own, *outer = scope.spellings(type)
        further = [name for names in outer for name in names]
        names = further if further and self.chance(outward) else own
        return Sql(self.random.choice(names), type=type) if names else None

    def constant(self, type: Type) -> Sql:
        if self.chance(0.08):
            return typed_null(type)
        return literal(self.random.choice(VALUES[type]), type)

    def _leaf(self, type: Type, scope: Scope) -> Sql | None:
        if scope.special and self.chance(0.7) and (found := scope.special(type)):
            return found
        # The columns of the query are as near to a lambda as its parameter is.
        is_lambda = scope.outer is not None and not scope.allows_subqueries
        column = self.column(type, scope, 0.4 if is_lambda else 0.04)
        if type not in SCALARS:
            return column
        return column if column and self.chance(0.75) else self.constant(type)

    def _operation(self, type: Type, scope: Scope, depth: int) -> Sql | None:
        choices = _forms(self.topic, type)
        if depth == 0:
            choices = [form for form in choices if type.name.lower() not in form.holes]
        for form in self.random.sample(choices, min(3, len(choices))):
            if found := self._fill(form, type, scope, depth):
                return found
        return None

    def _fill(self, form: Form, type: Type, scope: Scope, depth: int) -> Sql | None:
        any_type = type if form.type is None else self.scalar_type()
        parts = []
        for hole in form.holes:
            if hole in forms.CONSTANTS:
                parts.append(Sql(self.random.choice(forms.CONSTANTS[hole])))
                continue
            part_type = any_type if hole == "any" else Type[hole.upper()]
            goes_deeper = depth > 0 and self.chance(0.9 if form in forms.LOGIC else 0.4)
            if hole == "any" and parts and self.chance(0.03):
                parts.append(Sql("NULL", type=part_type, feature="NULL"))
            elif part := self.any(part_type, scope, depth - 1 if goes_deeper else 0):
                parts.append(part)
            else:
                return None
        levels = list(form.part_levels)
        if type is Type.BOOL and self.chance(0.2):
            # As in `a = NOT b` or `a IS NULL = b`. Each engine's grammar says what it means.
            for at, part in enumerate(parts):
                if part.type is Type.BOOL:
                    levels[at] = Level.NONE
        return form.filled(type, parts, levels)

    def _lambda(self, type: Type, scope: Scope, depth: int) -> Sql | None:
        array_type = self.random.choice(list(ITEM_TYPES))
        body_type = Type.BOOL
        if type is Type.BOOL:
            function = "array_any_match"
        elif type is array_type:
            function = "array_filter"
        elif type in (Type.INTS, Type.TEXTS):
            function, body_type = "array_transform", ITEM_TYPES[type]
        else:
            return None
        array = self.any(array_type, scope, self.random.randrange(depth))
        if array is None:
            return None
        name = self.random.choice(PARAMETER_NAMES)
        parameter = Column(None, name, ITEM_TYPES[array_type])
        inner = Scope([parameter], scope, allows_subqueries=False)
        body = self.scalar(body_type, inner, self.random.randint(1, 2))
        if parameter.type is Type.LINE and body_type is not Type.TEXT:
            # DuckDB would take `home.n` from a table named `home`, and not from the parameter.
            duckdb, postgres = f"struct_extract({name}, 'n')", f"({name}).n"
            field = Sql(f"{name}.n", type=Type.INT, duckdb=duckdb, postgres=postgres)
            template = "{0} > 0 AND ({1})" if body_type is Type.BOOL else "{0} + ({1})"
            body = Sql(template, [field, body], body_type, level=Level.NONE)
        return _lambda_call(function, name, [array, body], type)


def _lambda_call(function: str, name: str, parts: list[Sql], type: Type) -> Sql:
    duckdb = f"{function}({{0}}, lambda {name}: {{1}})"
    items = f"(SELECT unnest({{0}}) AS {name}) AS items"
    postgres = f"ARRAY(SELECT {{1}} FROM {items})"
    if function == "array_filter":
        postgres = f"ARRAY(SELECT {name} FROM {items} WHERE {{1}})"
    if function == "array_any_match":
        duckdb = f"any_is_true(list_transform({{0}}, lambda {name}: {{1}}))"
        postgres = f"true = ANY({postgres})"
    postgres = f"CASE WHEN ({{0}}) IS NOT NULL THEN {postgres} END"
    return Sql(
        f"{function}({{0}}, {name} -> {{1}})", parts, type, duckdb, postgres, feature=function
    )
