"""Mirrors from Python, and their tables as three other Delta readers see them."""

import json
import subprocess
import sys
from pathlib import Path

import deltalake
import polars
import pyarrow
import pytest
from conftest import stored


def in_duckdb(folder, columns):
    program = Path(__file__).with_name("duckdb_delta.py")
    query = f"SELECT {', '.join(columns)} FROM m ORDER BY id"
    output = subprocess.check_output([sys.executable, program, folder, query, "1"])
    return [dict(zip(columns, row, strict=True)) for row in json.loads(output)["rows"]]


def in_polars(folder, columns):
    return polars.read_delta(str(folder)).select(columns).sort("id").to_dicts()


def in_deltalake(folder, columns):
    tables = deltalake.QueryBuilder().register("m", deltalake.DeltaTable(folder))
    rows = tables.execute(f"SELECT {', '.join(columns)} FROM m ORDER BY id").read_all()
    return pyarrow.table(rows).to_pylist()


def assert_readers_agree(db, folder, columns):
    expected = db.sql(f"SELECT {', '.join(columns)} FROM m ORDER BY id").to_arrow().to_pylist()
    assert len(expected) == len(stored(db))
    for reader in [in_duckdb, in_polars, in_deltalake]:
        assert reader(folder, columns) == expected, reader


def order(n, **more):
    return {"id": f"{n:03}", "n": n, "to": {"zip": n}, "items": [{"sku": "a"}], **more}


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "m"


def test_other_readers_follow_deletes_new_columns_types_and_upkeep(db, t, folder):
    columns = ["id", "n", "items"]
    db.write([order(n) for n in range(60)], t)
    db.sql(f"CREATE MIRROR m FROM t LOCATION '{folder}'")
    assert_readers_agree(db, folder, columns)

    db.sql("DELETE FROM t WHERE n IN (3, 4); UPDATE t SET n = 500 WHERE n = 5; REFRESH MIRROR m")
    assert list(folder.glob("deletion_vector_*.bin"))
    assert_readers_agree(db, folder, columns)

    db.write([order(100, late=True, items=[{"sku": "b", "count": 2}])], t)
    db.sql("REFRESH MIRROR m")
    columns.append("late")
    assert_readers_agree(db, folder, columns)

    db.write([{**order(101), "n": 2.5}], t)
    db.sql("REFRESH MIRROR m")
    assert_readers_agree(db, folder, columns)

    for n in range(10, 19):
        db.sql(f"UPDATE t SET n = n + 1000 WHERE n = {n}; REFRESH MIRROR m")
    assert list(folder.glob("_delta_log/*10.checkpoint.parquet"))
    assert len(deltalake.DeltaTable(folder).file_uris()) < 8
    assert_readers_agree(db, folder, columns)

    db.sql("VACUUM m")
    assert_readers_agree(db, folder, columns)


def test_odd_names_and_misfits_are_stored_as_the_manual_says(db, t, folder):
    db.write([{"id": "1", "a b": 1, "Name": "x", "name": {"(k)": 2}, "_key": True}], t)
    db.sql(f"CREATE MIRROR m FROM t LOCATION '{folder}'")
    db.write([{"id": "2", "a b": "one"}], t)
    db.sql("REFRESH MIRROR m")
    columns = ["id", "a_b", "name_2", "_key_2", "_key", "_misfits"]
    rows = [
        ["1", 1, {"_k_": 2}, True, '["1","1"]', None],
        ["2", None, None, None, '["2","2"]', '["a b"]'],
    ]
    for reader in [in_duckdb, in_polars, in_deltalake]:
        assert [list(row.values()) for row in reader(folder, columns)] == rows


@pytest.mark.filterwarnings("ignore:The pyarrow engine")
def test_the_plainest_form_suits_any_reader_and_another_program_may_compact_it(db, t, folder):
    db.write([order(n) for n in range(30)], t)
    options = "'mirror.deletionVectors' 'false', 'mirror.nested' 'Json'"
    db.sql(f"CREATE MIRROR m FROM t LOCATION '{folder}' OPTIONS ({options})")
    db.sql("DELETE FROM t WHERE n = 3; REFRESH MIRROR m")
    table = deltalake.DeltaTable(folder)
    rows = table.to_pyarrow_table().sort_by("id").to_pylist()
    assert (len(rows), rows[0]["to"]) == (29, '{"zip":0}')
    assert db.sql('SELECT max("to".zip) FROM m').fetchall() == [(29,)]

    table.optimize.compact()
    table.create_checkpoint()
    assert len(table.file_uris()) == 1
    assert stored(db, "m") == stored(db)
    db.sql("DELETE FROM t WHERE n = 4; REFRESH MIRROR m; VACUUM m")
    assert stored(db, "m") == stored(db)
    assert len(list(folder.glob("*.parquet"))) == 1
