"""The functions and clauses that come from DuckDB give its answers."""

import duckdb
import pytest

TIMES = [
    "2024-02-29 23:59:59.999999",
    "2026-01-31 10:00:00",
    "2026-03-02 00:00:00.25",
    "1969-12-31 23:59:59",
    "2021-01-03 12:30:00",
]
TEXTS = ["", "a", "a,b,,c", "x-7, y-22", "é😀,", "{}"]
JSON = ['{"a":"x","o":{"b":[1,2]}}', '{"a":1.5,"o":{"b":[]}}', '{"a":[true]}', "{}"]
UNITS = [
    "year",
    "quarter",
    "month",
    "week",
    "day",
    "hour",
    "minute",
    "second",
    "millisecond",
    "microsecond",
]


def table(name, values, type="VARCHAR"):
    rows = ", ".join(f"(CAST('{it}' AS {type}))" for it in values)
    return f"(VALUES {rows}, (NULL)) {name}_values ({name})"


ON_TIMES = [
    *(
        f"{it}(a)"
        for it in [
            "year",
            "quarter",
            "month",
            "week",
            "day",
            "dayofyear",
            "hour",
            "minute",
            "second",
        ]
    ),
    *(f"datediff('{it}', a, b)" for it in UNITS),
    "last_day(a)",
    "epoch_ms(date_trunc('second', a))",
    "epoch_ms(datediff('millisecond', a, b))",
    "date_add(a, INTERVAL '13 months')",
    "strftime(a, '%a %A %b %B %-d %d %j %y %Y %G-%V %u %w %U %W')",
    "strftime(a, '%I %p %H:%M:%S.%f %g %n %c %x %X %%')",
    "strptime(strftime(a, '%d.%m.%Y %I:%M:%S.%f %p'), '%d.%m.%Y %I:%M:%S.%f %p')",
    "strptime(strftime(a, '%y/%b'), '%y/%b')",
    "strptime(strftime(a, '%H'), '%H')",
    "strptime(strftime(a, '%Y %j'), '%Y %j')",
    "typeof(a) || typeof([year(a) > 0]) || typeof({'n': CAST(1 AS BIGINT)})",
]
ON_TEXTS = [
    "len(a)",
    "string_split(a, b)",
    "len(string_split(a, ','))",
    "regexp_extract(a, '[0-9]+')",
    "regexp_extract(a, '(y)?-([0-9]+)', 2) || regexp_extract(a, '(y)?-', 1)",
    "if(a < b, a, 'no')",
    "format('{1}{{{0:*^7}}}{0:>4}', replace(a, '😀', ''), b)",
    "format('{:05d}|{:,}|{:4}', 3 - len(a), len(a) * -123456, len(b))",
    "format('{} {} {:.2f} {:8.1f}', x, x * 1e20, x / 3, -x)".replace("x", "CAST(len(a) AS DOUBLE)"),
]
ON_JSON = [
    f"CAST({name}(j, '{path}') AS VARCHAR)"
    for name in ["json_extract", "json_value", "json_extract_string"]
    for path in ["a", "$.a", "$.o.b", "$.o.b[1]"]
]
SALES = """(VALUES ('a', 'x', 1, 10), ('a', 'y', 2, NULL), ('b', 'x', 2, 30), ('b', 'x', 3, 5),
    (NULL, 'y', NULL, 40), ('c', NULL, 2, NULL)) s (shop, kind, n, m)"""
QUERIES = [
    *(
        f"SELECT {it} FROM {table('a', TIMES, 'TIMESTAMP')}, {table('b', TIMES, 'TIMESTAMP')}"
        for it in ON_TIMES
    ),
    *(f"SELECT {it} FROM {table('a', TEXTS)}, {table('b', TEXTS)}" for it in ON_TEXTS),
    *(f"SELECT {it} FROM {table('j', JSON)}" for it in ON_JSON),
    f"SELECT count_if(n > 1), arg_max(shop, m), arg_min(m, n), mode(n), mode(kind) FROM {SALES}",
    f"SELECT kind, arg_max(n, m) FILTER (WHERE m < 30) FROM {SALES} GROUP BY 1",
    f"SELECT kind, mode(m) FILTER (WHERE m > 9 AND n > 1) FROM {SALES} GROUP BY 1",
    f"SELECT mode(n) OVER (), count_if(kind = 'x') OVER (ORDER BY n IS NULL) FROM {SALES}",
    f"SELECT * FROM {SALES} PIVOT (sum(n) FOR kind IN ('x', 'y' AS why))",
    f"SELECT p.* FROM {SALES} PIVOT (count(*) AS k, max(m) AS most FOR n IN (2, 9)) p",
    f"SELECT * FROM {SALES} UNPIVOT (v FOR name IN (n, m AS other))",
    f"SELECT * FROM {SALES} UNPIVOT INCLUDE NULLS (v FOR name IN (shop, kind))",
    f"SELECT n, 2 IN (SELECT unnest([n, m])), 2 NOT IN (SELECT unnest([n])) FROM {SALES}",
]
ORDERED = [
    f"SELECT kind, -n FROM {SALES} ORDER BY ALL OFFSET 1 ROW FETCH NEXT 3 ROWS ONLY",
    f"SELECT * FROM {SALES} ORDER BY ALL DESC NULLS LAST FETCH FIRST ROW ONLY",
    f"SELECT n, shop FROM {SALES} UNION SELECT m, kind FROM {SALES} ORDER BY ALL",
]


@pytest.mark.parametrize("sql", QUERIES + ORDERED, ids=lambda sql: sql[7:50])
def test_the_answer_is_duckdbs(demo, sql):
    ours, theirs = demo.sql(sql).to_arrow(), duckdb.sql(sql).to_arrow_table()
    rows = [
        list(zip(*(it.to_pylist() for it in table.columns), strict=True))
        for table in [ours, theirs]
    ]
    if sql not in ORDERED:
        rows = [sorted(it, key=repr) for it in rows]
    assert rows[0] == rows[1]
    if "PIVOT" in sql:
        assert ours.column_names == theirs.column_names
