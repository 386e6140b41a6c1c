"""Signing in, errors and warnings."""

import pickle
import sys
import time
import warnings
from types import SimpleNamespace

import pytest
from conftest import KEY, numbered

import datafusion_cosmosdb as cosmos


def count(connection, database):
    return connection.sql(f"SELECT count(*) FROM cosmos.{database}.t").fetchall()


def test_the_account_comes_from_arguments_or_the_environment(db, gateway, database, monkeypatch):
    text = f"AccountEndpoint={gateway.url};AccountKey={KEY};"
    assert count(cosmos.connect(connection_string=text), database) == [(0,)]
    monkeypatch.setenv("COSMOS_CONNECTION_STRING", text)
    assert count(cosmos.connect(), database) == [(0,)]
    with pytest.raises(cosmos.InvalidInputError, match="no credentials"):
        count(cosmos.connect("http://127.0.0.1:1"), database)


@pytest.mark.parametrize("expires_on", [None, 0, sys.maxsize, time.time() + 3600])
def test_a_credential_or_a_function_is_asked_once(db, gateway, database, expires_on):
    scopes = []

    def get_token(scope):
        scopes.append(scope)
        return (
            "mine" if expires_on is None else SimpleNamespace(token="mine", expires_on=expires_on)
        )

    credential = get_token if expires_on is None else SimpleNamespace(get_token=get_token)
    gateway.authorizations.clear()
    assert count(cosmos.connect(gateway.url, credential=credential), database) == [(0,)]
    assert scopes == ["https://cosmos.azure.com/.default"]
    assert all(header.endswith("mine") for header in gateway.authorizations)


def test_a_failing_credential_gives_its_reason(db, gateway, database):
    def get_token(scope):
        raise RuntimeError("run az login")

    with pytest.raises(cosmos.UnauthenticatedError, match="run az login"):
        count(cosmos.connect(gateway.url, credential=get_token), database)


def test_read_only_refuses_every_way_to_write(db, gateway, database, t, tmp_path):
    db.write(numbered(3), t)
    table = f"cosmos.{database}.t"
    with cosmos.connect(gateway.url, key=KEY, read_only=True) as reader:
        for change in [
            lambda: reader.sql(f"DELETE FROM {table}"),
            lambda: reader.sql(f"DROP TABLE {table}"),
            lambda: reader.write(numbered(5), t),
            lambda: reader.write(reader.sql("SELECT 'a' AS id, 'k' AS pk"), t),
            lambda: next(iter(reader.changes(t, checkpoint=tmp_path))),
        ]:
            with pytest.raises(cosmos.InvalidInputError, match="read-only"):
                change()
        assert count(reader, database) == [(3,)]


def test_wrong_arguments_are_refused_at_once():
    with pytest.raises(cosmos.InvalidInputError, match="did you mean maxRequestCharge"):
        cosmos.connect(maxRequestCharg=1)
    with pytest.raises(cosmos.InvalidInputError, match="demo"):
        cosmos.connect("http://127.0.0.1:1", demo=True)
    with pytest.raises(cosmos.InvalidInputError, match="alone"):
        cosmos.connect("http://127.0.0.1:1", connection_string="AccountEndpoint=localhost")
    with pytest.raises(TypeError, match="get_token"):
        cosmos.connect(credential=KEY)


def test_an_error_has_its_kind_and_its_fields(db, t, gateway):
    with pytest.raises(cosmos.SqlError, match=r"Did you mean id\?\n.*\n +\^\^\^"):
        db.sql("SELECT idd FROM t")
    with pytest.raises(cosmos.InvalidDataError) as caught:
        db.write([{"id": "a/b"}], t)
    assert (caught.value.id, caught.value.written) == ("a/b", 0)

    db.write(numbered(20), t)
    query = db.sql("SELECT * FROM t")
    db.sql("SET cosmos.maxRequestCharge = 0.5")
    with pytest.raises(cosmos.CostCapError) as caught:
        query.to_reader().read_all()
    assert caught.value.spent > caught.value.cap == 0.5

    gateway.status = 403
    with pytest.raises(cosmos.PermissionDeniedError) as caught:
        query.to_pandas()
    assert pickle.loads(pickle.dumps(caught.value)).status == 403


def test_a_warning_points_at_the_callers_line_and_can_be_an_error(db, t):
    db.write([{"id": "1", "n": "one"}], t)
    db.sql("CREATE EXTERNAL TABLE odd (n BIGINT) STORED AS COSMOS LOCATION $1", [t])
    with pytest.warns(cosmos.CosmosWarning, match="one") as caught:
        assert db.sql("SELECT n FROM odd").fetchall() == [(None,)]
    assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings(action="error"), pytest.raises(cosmos.CosmosWarning):
        db.sql("SELECT n FROM odd").fetchall()
