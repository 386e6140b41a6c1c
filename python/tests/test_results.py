"""Reading a result in each form, and what that costs."""

import sys
from decimal import Decimal
from types import SimpleNamespace

import duckdb
import polars
import pyarrow
import pytest
from conftest import numbered

import datafusion_cosmosdb as cosmos


def test_every_library_gets_the_same_rows(demo):
    orders = demo.sql("SELECT * FROM cosmos.shop.orders")
    ids = sorted(f"o{n}" for n in range(400))
    assert sorted(orders.to_arrow()["id"].to_pylist()) == ids
    assert sorted(orders.to_reader().read_all()["id"].to_pylist()) == ids
    assert sorted(pyarrow.table(orders)["id"].to_pylist()) == ids
    assert sorted(orders.to_pandas()["id"]) == ids
    assert sorted(orders.to_polars()["id"]) == ids
    assert sorted(polars.DataFrame(orders)["id"]) == ids
    assert sorted(row[0] for row in orders) == ids
    assert sorted(id for (id,) in duckdb.sql("SELECT id FROM orders").fetchall()) == ids


def test_no_rows_keep_their_columns(demo):
    none = demo.sql("SELECT id, total FROM cosmos.shop.orders WHERE total < 0")
    assert none.to_arrow().schema.types == [pyarrow.string(), pyarrow.float64()]
    assert list(none.to_pandas().columns) == none.to_polars().columns == ["id", "total"]
    assert none.fetchall() == list(none.documents()) == []


def test_views_and_unions_become_text_at_every_depth(demo):
    rows = demo.sql(
        "SELECT v, [v] AS list, {'s': [v]} AS nested, '{\"a\": [1]}' -> 'a' AS json "
        "FROM (SELECT CAST('x' AS VARCHAR) AS v)"
    )
    assert "view" not in str(rows.schema)
    assert rows.to_arrow().sort_by("v").num_rows == len(rows.to_pandas()) == 1
    assert rows.fetchall() == [("x", ["x"], {"s": ["x"]}, "[1]")]


def test_a_query_runs_each_time_it_is_read_and_a_write_once(db, t):
    db.write(numbered(1), t)
    query = db.sql("SELECT n FROM t")
    update = db.sql("UPDATE t SET n = n + 1")
    assert query.fetchall() == [(1,)]
    assert update.fetchall() == update.fetchall() == [(1,)]
    assert update.usage.documents_updated == 1
    explained = db.sql("EXPLAIN ANALYZE UPDATE t SET n = n + 1")
    assert explained.fetchall() == explained.fetchall()
    assert query.fetchall() == [(2,)]


def test_nothing_is_sent_before_the_first_batch(db, t, gateway):
    db.write(numbered(3), t)
    result = db.sql("SELECT * FROM t")
    before = gateway.requests
    assert repr(result).startswith("<Result: id, n; ")
    reader = pyarrow.RecordBatchReader.from_stream(result)
    assert gateway.requests == before
    assert reader.read_all().num_rows == 3


def test_duckdb_reads_a_query_once(db, t):
    db.write(numbered(3), t)
    rows = db.sql("SELECT n FROM t")
    before = rows.usage.documents_read
    assert duckdb.sql("SELECT sum(n) FROM rows").fetchall() == [(3,)]
    assert rows.usage.documents_read - before == 3


def test_a_notebook_gets_the_first_rows_once(db, t, capsys):
    db.write([{"id": f"{n:04}", "text": "<b>\x1b"} for n in range(300)], t)
    result = db.sql("SELECT * FROM t")
    before = result.usage.documents_read
    table = result._repr_html_()
    assert table.count("<tr>") == 21
    assert "&lt;b&gt;\\x1b" in table
    assert "Further rows" in table
    assert result._repr_html_() == table
    assert result.usage.documents_read - before < 50

    db.sql("SELECT id, NULL AS nothing FROM t ORDER BY id LIMIT 1").show()
    assert capsys.readouterr().out == "id    nothing\n----  -------\n0000  NULL\n"


def test_a_plan_is_shown_whole(demo):
    plan = demo.sql("EXPLAIN SELECT * FROM cosmos.shop.orders WHERE total > 5")
    assert "WHERE c.total &gt;" in plan._repr_html_()


def test_showing_or_streaming_a_feed_does_not_move_its_checkpoint(db, t, tmp_path):
    db.write(numbered(2), t)
    db.sql(
        "CREATE EXTERNAL TABLE feed STORED AS COSMOS_CHANGE_FEED LOCATION $1 "
        "OPTIONS ('changeFeed.batchCheckpointLocation' $2)",
        [t, str(tmp_path)],
    )
    changes = db.sql("SELECT id FROM feed")
    assert "only once" in changes._repr_html_()
    with pytest.raises(cosmos.InvalidInputError, match="commit"):
        db.write(changes.documents(), t)
    assert len(changes.fetchall()) == 2
    assert changes.fetchall() == []


def test_showing_a_followed_feed_does_not_wait(db, t):
    db.sql("CREATE UNBOUNDED EXTERNAL TABLE feed STORED AS COSMOS_CHANGE_FEED LOCATION $1", [t])
    assert "only once" in db.sql("SELECT id FROM feed")._repr_html_()


def test_a_notebook_shows_progress_and_then_clears_it(db, gateway, monkeypatch):
    lines = []

    def display(content, **_):
        lines.append(content["text/plain"])
        return SimpleNamespace(update=display)

    result = db.sql("SELECT * FROM t")
    ipython = SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=None))
    monkeypatch.setitem(sys.modules, "IPython", ipython)
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=display))
    gateway.delay = 1.5
    result.fetchall()
    assert "documents read" in lines[0]
    assert lines[-1] == ""


def test_a_closed_connection_keeps_only_what_has_run(db):
    query, insert = db.sql("SELECT * FROM t"), db.sql("INSERT INTO t (id) VALUES ('1')")
    db.close()
    db.close()
    assert insert.fetchall() == [(1,)]
    assert db.usage.documents_written == 1
    for use in [query.fetchall, lambda: db.sql("SELECT 1")]:
        with pytest.raises(cosmos.Error, match="closed"):
            use()


def test_a_union_has_the_common_type_of_its_sides(db):
    result = db.sql("SELECT 1 AS n UNION ALL SELECT 2.5 ORDER BY n")
    assert result.schema.field("n").type == pyarrow.float64()
    assert result.to_arrow().to_pydict() == {"n": [1.0, 2.5]}


def test_the_items_of_a_result_may_always_be_null(db):
    result = db.sql("SELECT array_transform([value], v -> {'n': 1}.n) AS ones FROM range(1)")
    assert result.to_arrow().to_pydict() == {"ones": [[1]]}


def test_a_rounded_decimal_has_the_scale_that_is_announced(db):
    result = db.sql("SELECT round(value::DECIMAL(10, 2) / 4, 1) AS n FROM range(22, 23)")
    assert result.fetchall() == [(Decimal("5.5"),)]
    assert pyarrow.table(result)["n"].to_pylist() == [Decimal("5.5")]
