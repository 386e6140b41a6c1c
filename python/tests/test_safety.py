"""Previews, limits, undo, rejects, profiles and scripts."""

import json

import pytest
from conftest import KEY, numbered, stored

import datafusion_cosmosdb as cosmos


def test_a_preview_is_a_query_that_changes_nothing(db, t):
    db.write(numbered(3), t)
    preview = db.sql("PREVIEW UPDATE t SET n = $n WHERE n = 1", {"n": 9})
    [(action, _, _, before, after)] = preview.fetchall()
    assert (action, json.loads(before)["n"], json.loads(after)["n"]) == ("update", 1, 9)
    assert preview.usage.estimated_write_charge > 9
    assert stored(db) == numbered(3)


def test_a_write_obeys_its_limit_saves_its_bad_rows_and_is_undone(db, t, tmp_path):
    db.sql("SET cosmos.write.undoLocation = $path", {"path": str(tmp_path / "undo")})
    with pytest.raises(cosmos.InvalidInputError, match="would change 3 documents"):
        db.write(numbered(3), t, {"write.maxDocuments": 2})
    options = {"write.onBadRow": "Continue", "write.rejectsLocation": tmp_path / "rejects"}
    with pytest.warns(cosmos.CosmosWarning):
        assert db.write([*numbered(3), {"n": 7}], t, options) == 3
    [saved] = (tmp_path / "rejects").iterdir()
    assert json.loads(saved.read_text())["document"] == {"n": 7}
    assert db.sql("UNDO").fetchall() == [(3,)]
    assert stored(db) == []


def test_a_script_shares_its_parameters_and_is_checked_first(db, t):
    db.write(numbered(3), t)
    for rest, params, message in [
        ("SELEC 1", None, "SELEC"),
        ("SELECT $a", {"a": 1, "b": 2}, r"\$b"),
        ("SELECT $a, $b", {"a": 1}, r"\$b"),
    ]:
        with pytest.raises(cosmos.Error, match=message):
            db.sql(f"TRUNCATE t; {rest}", params)
    script = "ASSERT (SELECT count(*) FROM t) = $count; DELETE FROM t WHERE n < $n"
    with pytest.raises(cosmos.InvalidDataError, match="ASSERT"):
        db.sql(script, {"count": 2, "n": 9})
    assert db.sql(script, {"count": 3, "n": 1}).fetchall() == [(1,)]


def test_a_profile_brings_its_account_its_limits_and_its_views(
    db, t, gateway, database, tmp_path, monkeypatch
):
    db.write(numbered(3), t)
    account = f'accountEndpoint = "{gateway.url}"\naccountKey = {{ env = "SHOP_KEY" }}\n'
    config = f'[profiles.rw]\n{account}[profiles.ro]\n{account}readOnly = true\ninit = "v.sql"'
    (tmp_path / "config.toml").write_text(config)
    (tmp_path / "v.sql").write_text(f"CREATE VIEW v AS SELECT max(n) FROM cosmos.{database}.t")
    monkeypatch.setenv("COSMOS_CONFIG", str(tmp_path / "config.toml"))
    monkeypatch.setenv("SHOP_KEY", KEY)
    with cosmos.connect(profile="ro") as reader:
        assert reader.usage.requests == 0
        assert reader.sql("SELECT * FROM v").fetchall() == [(2,)]
        with pytest.raises(cosmos.InvalidInputError, match="read-only"):
            reader.write(numbered(4), t)
        assert reader.write(numbered(4), f"rw/{t}") == 4
    with pytest.raises(cosmos.InvalidInputError, match="ro, rw"):
        cosmos.connect(profile="other")
