"""What is exported comes back the same, or a warning names the column. DuckDB reads it too."""

import datetime
import decimal
import json
import random
import re
import warnings
from collections import Counter

import duckdb
import pyarrow as pa

import datafusion_cosmosdb as cosmos

SEED = 1
CASES = 150
TEXTS = ["a", "", " b ", 'q"\\,;', "line\nbreak", "Köln 😀", "a/b=c%20:*", "007", "4410", "true"]
# For each kind of column: its type, and the values that it can have.
KINDS = {
    "text": (pa.string(), TEXTS),
    "digits": (pa.string(), ["4410", "7", "1.50"]),
    "integer": (pa.int64(), [0, -1, 9, 10, 2**53 + 1]),
    "small": (pa.int32(), [0, 4, -7]),
    "double": (pa.float64(), [0.0, 2.25, -0.1, 1e-7, 1e21, 1 / 3]),
    "decimal": (pa.decimal128(20, 2), map(decimal.Decimal, ["1.50", "7310000000000000.25"])),
    "flag": (pa.bool_(), [True, False]),
    "day": (pa.date32(), [datetime.date(1970, 1, 1), datetime.date(2024, 2, 29)]),
    "list": (pa.list_(pa.int64()), [[], [1, None]]),
    "object": (pa.struct([("s", pa.string())]), [{"s": "x"}, {"s": None}]),
}
KINDS = {name: (type, list(values)) for name, (type, values) in KINDS.items()}
# What a column may have become by a later export.
LATER_KINDS = {"small": "double", "digits": "text"}
COMPRESSIONS = {
    "json": ["uncompressed", "gzip", "zstd", "bzip2", "xz"],
    "csv": ["uncompressed", "gzip", "zstd", "bzip2", "xz"],
    "parquet": ["uncompressed", "snappy", "zstd(3)"],
}


def random_table(rng, kinds, first_row):
    count = rng.randint(1, 6)
    columns = {"r": pa.array(range(first_row, first_row + count))}
    for name, kind in kinds.items():
        type, values = KINDS[kind]
        share_of_nulls = rng.choice([0, 0.3, 0.3, 1])
        cells = [
            None if rng.random() < share_of_nulls else rng.choice(values) for _ in range(count)
        ]
        columns[name] = pa.array(cells, type)
    return pa.table(columns)


def as_json(value):
    """A value as a document would hold it, so that 4 is 4.0 and a date is its text."""
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, (int, float, decimal.Decimal)) and not isinstance(value, bool):
        return ("number", decimal.Decimal(str(value)))
    return value


def differing_columns(rows, expected, is_same):
    rows = sorted(rows, key=lambda row: int(row["r"]))
    assert [int(row["r"]) for row in rows] == [row["r"] for row in expected]
    return {
        name
        for row, original in zip(rows, expected, strict=True)
        for name, value in original.items()
        if not is_same(row[name], value)
    }


def read_with_duckdb(folder, format):
    """Reads every column as text, since DuckDB has its own ways of guessing types."""
    layout = "hive_partitioning = true, hive_types_autocast = false, union_by_name = true"
    files = [str(path) for path in folder.rglob(f"*.{format}*")]
    rows = []
    for file in files:
        reader = {
            "csv": f"read_csv(?, {layout}, all_varchar = true, allow_quoted_nulls = false, "
            "header = true, delim = ',', quote = '\"', escape = '\"')",
            "json": f"read_json(?, {layout})",
            "parquet": f"read_parquet(?, {layout})",
        }[format]
        rows += duckdb.sql(f"FROM {reader}", params=[file]).to_arrow_table().to_pylist()
    return rows


def is_text_of(read, value):
    """Whether DuckDB has read a value, or its text."""
    if isinstance(read, str) and not isinstance(value, (str, datetime.date, type(None))):
        read = json.loads(read, parse_float=decimal.Decimal)
    if isinstance(read, float):
        return read == float(value)
    return as_json(read) == as_json(value)


def round_trip(db, rng, folder):
    """Exports some tables into one folder and reads them back. Says what has happened."""
    format = rng.choice(list(COMPRESSIONS))
    kinds = {f"c{at}": rng.choice(list(KINDS)) for at in range(rng.randint(1, 4))}
    flat = [name for name, kind in kinds.items() if kind not in ("list", "object")]
    keys = rng.sample(flat, min(len(flat), rng.choice([0, 1, 2])))
    layout = f"PARTITIONED BY ({', '.join(keys)})" if keys else ""
    expected, compressions = [], set()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(rng.randint(1, 3)):
            table = random_table(rng, kinds, len(expected))
            compression = rng.choice(COMPRESSIONS[format])
            options = f"compression '{compression}'"
            if format == "json":
                options += f", newline_delimited {rng.choice(['true', 'false'])}"
            db.register("rows", table)
            db.sql(f"COPY rows TO '{folder}/' STORED AS {format} {layout} OPTIONS ({options})")
            expected += table.to_pylist()
            compressions.add(compression)
            kinds = {
                name: rng.choice([kind, LATER_KINDS.get(kind, kind)])
                for name, kind in kinds.items()
            }
        rows = db.sql(f"FROM '{folder}/'").to_arrow().to_pylist()

    reported = {name for it in caught for name in re.findall(r"\bc\d\b", str(it.message))}
    changed = differing_columns(rows, expected, lambda a, b: as_json(a) == as_json(b))
    assert changed <= reported, f"{format} {layout}: {expected} came back as {rows}"
    # Only text without a type, and a decimal's digits, can change at all.
    may_change = {"decimal"} if format == "json" else set()
    for name in changed - {*keys}:
        assert format == "csv" or kinds[name] in may_change, f"{name} of {expected} in {format}"
    outcome = ["changed" if changed else "same"]
    if not compressions & {"bzip2", "xz"}:
        theirs = read_with_duckdb(folder, format)
        assert not differing_columns(theirs, expected, is_text_of), f"{expected} is {theirs}"
        outcome.append("read by DuckDB")
    return outcome


def test_exports_come_back_the_same_or_with_a_warning(tmp_path):
    outcomes = Counter()
    with cosmos.connect(demo=True) as db:
        for case in range(CASES):
            outcomes.update(round_trip(db, random.Random(f"{SEED} {case}"), tmp_path / str(case)))
    assert outcomes["same"] > outcomes["changed"] > 0
    assert outcomes["read by DuckDB"] > CASES / 3
