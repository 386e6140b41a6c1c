"""The operators and functions that mean the same in each engine, even if it spells them otherwise.

Those whose meaning differs are in `differences`.
"""

from .form import Form
from .sql import Level, Type

INT, FLOAT, TEXT, BOOL = Type.INT, Type.FLOAT, Type.TEXT, Type.BOOL
DATE, TIME, ZONED = Type.DATE, Type.TIME, Type.ZONED
INTS, TEXTS = Type.INTS, Type.TEXTS

COMPARISONS = ["=", "<>", "<", "<=", ">", ">="]


def _quoted(*texts: str) -> list[str]:
    return [f"'{text}'" for text in texts]


# Holes that take a constant from a list.
CONSTANTS = {
    "small": ["0", "1", "2", "3"],
    "place": ["1", "2", "3"],
    "divisor": ["2", "3", "-2"],
    "like": _quoted("a%", "%b", "%b%", "a_", "_", "%", "a_c", "A%", "", "a.c", "%_c", "É", "ab"),
    "escaped": _quoted("a!%", "a!_c", "%!%", "a%", "%!_%", "a!!"),
    "regex": _quoted("a", "^a", "b$", "^ab$", "a.c", "a|b", "^(a|b)$", "[0-9]", "", ".*", "^$"),
    "zone": _quoted("UTC", "America/New_York", "Asia/Kolkata"),
    "interval": _quoted("1 day", "1 month", "90 minutes", "1 year", "-36 hours"),
    "unit": _quoted("year", "quarter", "month", "week", "day", "hour"),
    "field": ["year", "quarter", "month", "week", "day", "hour", "minute", "dow", "doy"],
    "instant": _quoted("2024-03-10 01:30:00-05:00", "2024-03-01 05:00:00+05:30"),
}

LOGIC = [
    *[Form(BOOL, "{bool} AND {bool}", Level.AND)] * 3,
    *[Form(BOOL, "{bool} OR {bool}", Level.OR)] * 3,
    *[Form(BOOL, "NOT {bool}", Level.NOT)] * 2,
]

TESTS = [
    *(Form(BOOL, f"{{any}} {operator} {{any}}", Level.COMPARE) for operator in COMPARISONS * 2),
    *(Form(BOOL, f"{{int}} {operator} {{float}}", Level.COMPARE) for operator in ["=", "<"]),
    *(
        form
        for no in ["", "NOT "]
        for form in [
            Form(BOOL, f"{{any}} IS {no}NULL", Level.IS),
            Form(BOOL, f"{{any}} IS {no}DISTINCT FROM {{any}}", Level.IS),
            Form(BOOL, f"{{bool}} IS {no}TRUE", Level.IS),
            Form(BOOL, f"{{bool}} IS {no}FALSE", Level.IS),
            Form(BOOL, f"{{bool}} IS {no}UNKNOWN", Level.IS),
            Form(BOOL, f"{{any}} {no}BETWEEN {{any}} AND {{any}}", Level.LIKE),
            Form(BOOL, f"{{any}} {no}IN ({{any}}, {{any}})", Level.LIKE),
            Form(BOOL, f"{{any}} {no}IN ({{any}}, {{any}}, {{any}}, {{any}})", Level.LIKE),
            Form(BOOL, f"{{int}} {no}IN ({{small}}, {{small}}, NULL)", Level.LIKE),
            Form(BOOL, f"{{int}} {no}IN ({{small}}, 1.0, 2.5)", Level.LIKE),
            Form(
                BOOL,
                f"({{int}}, {{text}}) {no}IN (({{small}}, 'a'), ({{int}}, 'b'))",
                Level.LIKE,
                f"({no}(({{0}}) = {{2}} AND ({{1}}) = 'a' OR ({{0}}) = ({{3}}) AND ({{1}}) = 'b'))",
            ),
        ]
    ),
]

CHOICES = [
    Form(None, "CASE WHEN {bool} THEN {any} ELSE {any} END"),
    Form(None, "CASE WHEN {bool} THEN {any} WHEN {bool} THEN {any} END"),
    Form(None, "CASE {int} WHEN {int} THEN {any} ELSE {any} END"),
    Form(None, "coalesce({any}, {any})"),
    Form(None, "nullif({any}, {any})"),
    Form(None, "greatest({any}, {any})"),
    Form(None, "least({any}, {any})"),
]

NUMBERS = [
    *(Form(INT, f"{{int}} {operator} {{int}}", Level.ADD) for operator in "+-+-"),
    *(Form(INT, f"{{int}} {operator} {{int}}", Level.OTHER) for operator in "&|"),
    Form(INT, "{int} * {int}", Level.MULTIPLY),
    Form(INT, "{int} % {divisor}", Level.MULTIPLY),
    Form(INT, "{int} % nullif({int}, 0)", Level.MULTIPLY),
    Form(INT, "abs({int}) << {small}", Level.OTHER),
    Form(INT, "{int} >> {small}", Level.OTHER),
    Form(INT, "{int} >> {small} + 1", Level.OTHER),
    Form(INT, "- {int}", Level.SIGN),
    Form(INT, "abs({int})"),
    Form(INT, "{bool}::INT", Level.CAST),
    *(Form(FLOAT, f"{{float}} {operator} {{float}}", Level.ADD) for operator in "+-"),
    Form(BOOL, "CAST({float} AS DECIMAL(9, 4)) >= {float}", Level.COMPARE),
    Form(FLOAT, "{int} + {float}", Level.ADD),
    Form(FLOAT, "{float} * {int}", Level.MULTIPLY),
    Form(FLOAT, "{float} / 2", Level.MULTIPLY),
    Form(FLOAT, "{int} / nullif({float}, 0)", Level.MULTIPLY),
    Form(FLOAT, "- {float}", Level.SIGN),
    Form(FLOAT, "{int}::DOUBLE", Level.CAST, postgres="{0}::FLOAT8"),
    Form(FLOAT, "round({float})", postgres="round(({0})::NUMERIC)::FLOAT8"),
    *(Form(FLOAT, f"{name}({{float}})") for name in ["abs", "floor", "ceil", "trunc"]),
]

TEXT_FUNCTIONS = [
    *[Form(TEXT, "{text} || {text}", Level.OTHER)] * 2,
    Form(TEXT, "{text} || {int}", Level.OTHER),
    Form(TEXT, "{int} || {text}", Level.OTHER),
    Form(TEXT, "{int}::VARCHAR", Level.CAST),
    Form(TEXT, "CAST({bool} AS VARCHAR)"),
    *(Form(TEXT, f"{name}({{text}})") for name in ["lower", "upper", "trim", "reverse"]),
    Form(TEXT, "concat({text}, {text})"),
    Form(TEXT, "concat_ws('-', {text}, {text})"),
    Form(TEXT, "substr({text}, {place}, {small})"),
    Form(TEXT, "left({text}, {divisor})"),
    Form(TEXT, "right({text}, {divisor})"),
    Form(TEXT, "replace({text}, {text}, {text})"),
    Form(TEXT, "split_part({text}, 'b', {place})"),
    Form(TEXT, "lpad({text}, {small}, '*')"),
    Form(INT, "length({text})"),
    Form(INT, "strpos({text}, {text})"),
    Form(BOOL, "starts_with({text}, {text})"),
    Form(INT, "len({text})", postgres="length({0})"),
    Form(INT, "charindex({text}, {text})", duckdb="strpos({1}, {0})", postgres="strpos({1}, {0})"),
]

PATTERNS = [
    *(
        Form(BOOL, f"{{text}} {no}{operator} {pattern}", Level.LIKE)
        for no in ["", "NOT "]
        for operator in ["LIKE", "ILIKE"]
        for pattern in ["{like}", "{like}", "{text}"]
    ),
    Form(BOOL, "{text} LIKE {escaped} ESCAPE '!'", Level.LIKE),
    Form(BOOL, r"{text} NOT ILIKE '%\_%' ESCAPE '\'", Level.LIKE),
    *(Form(BOOL, f"{{text}} {sign} {{regex}}", Level.OTHER) for sign in ["~", "!~", "~*", "!~*"]),
    Form(BOOL, "regexp_like({text}, {regex})", duckdb="regexp_matches({0}, {1})"),
    Form(TEXT, "regexp_replace({text}, {regex}, '-')"),
]

TIMES = [
    *(Form(TIME, f"{{time}} {operator} INTERVAL {{interval}}", Level.ADD) for operator in "+-"),
    Form(TIME, "date_trunc({unit}, {time})"),
    Form(TIME, "{date}::TIMESTAMP", Level.CAST),
    Form(TIME, "CAST({iso} AS TIMESTAMP)"),
    Form(ZONED, "{time} AT TIME ZONE {zone}", Level.AT_ZONE),
    Form(ZONED, "CAST({iso} AS TIMESTAMPTZ)"),
    Form(ZONED, "CAST({instant} AS TIMESTAMPTZ)"),
    Form(TIME, "{date} + INTERVAL '36 hours'", Level.ADD),
    Form(BOOL, "({time}) - ({time}) < INTERVAL '30 days'", Level.COMPARE),
    Form(DATE, "CAST({time} AS DATE)"),
    Form(DATE, "{date} + {small}", Level.ADD),
    Form(INT, "{date} - {date}", Level.ADD),
    Form(INT, "extract({field} FROM {time})", postgres="extract({0} FROM {1})::INT"),
    *(
        Form(INT, f"{name}({{time}})", postgres=f"extract({name} FROM {{0}})::INT")
        for name in ["year", "month", "week", "day", "hour"]
    ),
    Form(TEXT, "CAST({date} AS VARCHAR)"),
    Form(TEXT, "to_char({time}, 'YYYY-MM-DD HH24:MI')", duckdb="strftime({0}, '%Y-%m-%d %H:%M')"),
    *(
        Form(BOOL, f"{left} {operator} {right}", Level.COMPARE)
        for left, right in [("{time}", "{date}"), ("{zoned}", "{zoned}")]
        for operator in ["=", "<"]
    ),
]

ARRAYS = [
    Form(INTS, "[{int}, {int}]", postgres="ARRAY[{0}, {1}]::BIGINT[]"),
    Form(TEXTS, "[{text}, {text}]", postgres="ARRAY[{0}, {1}]"),
    Form(INTS, "array_append({ints}, {int})"),
    Form(TEXTS, "array_prepend({text}, {texts})"),
    Form(
        INTS,
        "array_concat({ints}, {ints})",
        duckdb="concat_or_null({0}, {1})",
        postgres="array_cat({0}, {1})",
    ),
    Form(INTS, "{ints}[{place}:{place}]", postgres="({0})[{1}:{2}]"),
    Form(INTS, "array_reverse({ints})"),
    Form(INTS, "array_sort({ints}, 'ASC', 'NULLS LAST')", postgres="array_sort({0})"),
    Form(INT, "{ints}[{place}]", postgres="({0})[{1}]"),
    Form(INT, "{ints}[-1]", postgres="({0})[cardinality({0})]"),
    Form(TEXT, "{texts}[{place}]", postgres="({0})[{1}]"),
    Form(Type.LINE, "{lines}[{place}]", postgres="({0})[{1}]"),
    Form(INT, "array_length({ints})", postgres="cardinality({0})"),
    Form(INT, "array_length({lines})", postgres="cardinality({0})"),
    Form(INT, "array_position({ints}, {small})"),
    Form(BOOL, "array_has({ints}, {int})", postgres="array_has({0}, ({1})::BIGINT)"),
    Form(BOOL, "array_has({texts}, {text})", postgres="array_has(({0})::TEXT[], ({1})::TEXT)"),
    *(
        Form(
            BOOL,
            f"{name}({{ints}}, [{{small}}, {{small}}])",
            postgres=f"(({{0}}) {sign} ARRAY[{{1}}, {{2}}]::BIGINT[])",
        )
        for name, sign in [("array_has_any", "&&"), ("array_has_all", "@>")]
    ),
    # Here DuckDB takes a null array for an empty one. We and PostgreSQL do not.
    *(
        Form(
            BOOL, f"{{int}} {test}({{ints}})", Level.COMPARE, f"{{0}} {test}(ifnull({{1}}, [NULL]))"
        )
        for test in ["= ANY", "<> ALL", "< ANY"]
    ),
    Form(BOOL, "{ints} = {ints}", Level.COMPARE),
    Form(BOOL, "{lines} = {lines}", Level.COMPARE),
    Form(BOOL, "{texts} IS NULL", Level.IS),
]

OBJECTS = [
    *[Form(INT, "{home}.n", postgres="({0}).n")] * 2,
    *[Form(TEXT, "{home}.town", postgres="({0}).town")] * 2,
    Form(TEXT, "{home}['town']", postgres="({0}).town"),
    Form(INT, "{line}.n", postgres="({0}).n"),
    Form(TEXT, "{line}.sku", postgres="({0}).sku"),
    *(
        Form(TEXT, f"to_json({{home}}) {step}", Level.OTHER, f"(to_json({{0}}) {step})")
        for step in ["->> 'town'", "->> 'n'"]
    ),
    Form(Type.HOME, "{{'n': {int}, 'town': {text}}}", postgres="ROW({0}, {1})::home_object"),
    Form(BOOL, "{home} = {home}", Level.COMPARE),
    Form(BOOL, "{home} IS NULL", Level.IS, postgres="{0} IS NOT DISTINCT FROM NULL"),
]
