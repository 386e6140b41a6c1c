"""PEP 249, and the libraries that use it."""

import pandas
import pytest
from conftest import numbered, stored

import datafusion_cosmosdb as cosmos


def test_the_rows_come_from_one_stream(db, gateway, t):
    db.write(numbered(5), t)
    with db.cursor() as cursor:
        cursor.execute("SELECT id, n FROM t WHERE n > ? ORDER BY n", (0,))
        assert [(it[0], str(it[1])) for it in cursor.description][1] == ("n", "int64")
        assert (cursor.rowcount, cursor.fetchone()) == (-1, ("0001", 1))
        sent = gateway.requests
        assert [len(cursor.fetchmany()), len(cursor.fetchall()), cursor.fetchone()] == [1, 2, None]
        assert gateway.requests == sent
    with pytest.raises(cosmos.InterfaceError, match="closed"):
        cursor.execute("SELECT 1")


def test_a_write_has_a_count_and_cannot_be_rolled_back(db):
    cursor = db.cursor().executemany("INSERT INTO t (id) VALUES (?)", [["a"], ["b"]])
    assert (cursor.rowcount, cursor.description) == (2, None)
    with pytest.raises(cosmos.InterfaceError, match="no rows"):
        cursor.fetchall()
    with pytest.raises(cosmos.NotSupportedError, match="2 changes"):
        db.rollback()
    assert db.execute("DELETE FROM t WHERE id = 'a'", ()).rowcount == 1
    db.commit()
    db.rollback()
    assert stored(db) == [{"id": "b"}]
    assert db.execute("SELECT count(*) AS count FROM t").fetchall() == [(1,)]
    with pytest.raises(cosmos.ProgrammingError):
        db.execute("SELECT missing FROM t")


@pytest.mark.filterwarnings("ignore:pandas only supports")
def test_pandas_reads_through_it(demo):
    sql = "SELECT id, total FROM cosmos.shop.orders WHERE total > ?"
    assert pandas.read_sql(sql, demo, params=[2570]).values.tolist() == [["o159", 2571.0]]
    assert [len(it) for it in pandas.read_sql(sql, demo, params=[-1], chunksize=300)] == [300, 100]
