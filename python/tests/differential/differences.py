"""Where our SQL means something else on purpose, and how to ask DuckDB for that meaning.

Each entry is a heading of `docs/sql-differences.md`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from .form import Form
from .sql import Level, Sql, Type


@dataclass(frozen=True)
class Difference:
    heading: str
    forms: Sequence[Form] = ()
    duckdb_setting: str | None = None


def _similar_to(operator: str, pattern: str, regex: str) -> Form:
    ours, duckdb = f"{{text}} {operator} '{pattern}'", f"{{0}} {operator} '{regex}'"
    return Form(Type.BOOL, ours, Level.LIKE, duckdb)


def float_literal(value: float) -> Sql:
    """See "Numbers with a point"."""
    level = Level.SIGN if value < 0 else Level.ATOM
    return Sql(str(value), (), Type.FLOAT, f"{value}e0", f"{value}::FLOAT8", level)


# See "Removing a property". With this, a write's documents are compared, but not its count.
DEFAULT = Sql("DEFAULT", feature="DEFAULT")

DIFFERENCES = [
    Difference("Removing a property"),
    Difference("Numbers with a point"),
    Difference(
        "Arithmetic",
        [
            Form(Type.INT, "CAST({int} AS BIGINT) / {divisor}", Level.MULTIPLY),
            Form(Type.INT, "CAST({int} AS BIGINT) / nullif(({int})::BIGINT, 0)", Level.MULTIPLY),
        ],
        duckdb_setting="integer_division = true",
    ),
    Difference(
        "Casts",
        [
            Form(
                Type.INT,
                "CAST({float} AS BIGINT)",
                duckdb="CAST(trunc({0}) AS BIGINT)",
                postgres="CAST(trunc({0}) AS BIGINT)",
            )
        ],
    ),
    Difference(
        "The order of nulls",
        [
            Form(
                Type.BOOL,
                "{ints} < {ints}",
                Level.COMPARE,
                "list_transform({0}, lambda i: ifnull(i, -999))"
                " < list_transform({1}, lambda i: ifnull(i, -999))",
                "array_replace({0}, NULL, -999) < array_replace({1}, NULL, -999)",
            )
        ],
        duckdb_setting="default_null_order = 'NULLS_LAST_ON_ASC_FIRST_ON_DESC'",
    ),
    Difference(
        "Time zones",
        [
            Form(
                Type.TIME,
                "to_local_time(({zoned}) AT TIME ZONE {zone})",
                duckdb="(({0}) AT TIME ZONE {1})",
                postgres="(({0}) AT TIME ZONE {1})",
            ),
            Form(Type.INT, "extract(hour FROM ({zoned}) AT TIME ZONE {zone})::INT", Level.CAST),
            Form(
                Type.BOOL,
                "({zoned}) AT TIME ZONE 'UTC' < {time}",
                Level.COMPARE,
                "({0}) < {1}",
                "({0}) < {1}",
            ),
        ],
    ),
    Difference(
        "Patterns",
        [
            Form(Type.BOOL, r"{text} LIKE 'a\%'", Level.LIKE, r"{0} LIKE 'a\%' ESCAPE '\'"),
            Form(Type.BOOL, r"{text} LIKE '%\_%'", Level.LIKE, r"{0} LIKE '%\_%' ESCAPE '\'"),
            *(
                _similar_to(operator, pattern, regex)
                for operator in ["SIMILAR TO", "NOT SIMILAR TO"]
                for pattern, regex in [("a%", "a.*"), ("(a|b)_?", "(a|b).?"), ("a.c", r"a\.c")]
            ),
        ],
    ),
    Difference(
        "Text beside another type",
        [
            *(
                Form(
                    Type.BOOL,
                    f"{{mixed}} {operator} {{small}}",
                    Level.COMPARE,
                    f"TRY_CAST({{0}} AS DOUBLE) {operator} {{1}}",
                    f"nullif({{0}}, 'none')::FLOAT8 {operator} {{1}}",
                )
                for operator in ["=", "<>", ">"]
            ),
            Form(
                Type.BOOL,
                "{iso} >= {time}",
                Level.COMPARE,
                "CAST({0} AS TIMESTAMP) >= {1}",
                "CAST({0} AS TIMESTAMP) >= {1}",
            ),
        ],
    ),
]
