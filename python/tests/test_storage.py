"""Files and checkpoints in Azure Storage, on Azurite."""

import itertools
import json
import os
import re
import subprocess
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from azure.storage.blob import BlobServiceClient, generate_container_sas
from conftest import KEY, SHELL, numbered, server, stored, wait_until

import datafusion_cosmosdb as cosmos

STORAGE_KEY = "c3RvcmFnZS1rZXk="
CONTAINERS = (f"files{number}" for number in itertools.count())


@pytest.fixture(scope="session")
def endpoint(tmp_path_factory):
    flags = "--blobHost 127.0.0.1 --blobPort 0 --inMemoryPersistence --disableTelemetry --silent"
    with server(
        ["azurite-blob", *flags.split(), "--skipApiVersionCheck"],
        env={**os.environ, "AZURITE_ACCOUNTS": f"acct:{STORAGE_KEY}"},
        cwd=tmp_path_factory.mktemp("azurite"),
    ) as address:
        yield f"http://{address}/acct"


@pytest.fixture
def connection_string(endpoint):
    return f"AccountName=acct;AccountKey={STORAGE_KEY};BlobEndpoint={endpoint}"


@pytest.fixture
def new_container(connection_string):
    service = BlobServiceClient.from_connection_string(connection_string)
    return lambda: service.create_container(next(CONTAINERS))


@pytest.fixture
def files(new_container):
    return new_container()


@pytest.fixture
def lake(db, gateway, database, connection_string):
    with cosmos.connect(gateway.url, key=KEY, storage_connection_string=connection_string) as lake:
        lake.sql(f"USE cosmos.{database}")
        yield lake


def names(container):
    return sorted(container.list_blob_names())


@pytest.mark.parametrize("name", ["a.parquet", "a b/é.csv", "a.jsonl.gz", "folder/"])
def test_an_export_is_read_back(lake, t, files, name):
    documents = [{"id": f"k{n}", "n": n} for n in range(3)]
    lake.write(documents, t)
    url = f"az://{files.container_name}/{name}"
    lake.sql("COPY t TO $1" + " STORED AS PARQUET" * name.endswith("/"), [url])
    assert stored(lake, f"'{url}'") == documents
    assert {blob.startswith(name) for blob in names(files)} == {True}


def test_folders_and_patterns_see_new_files(lake, files):
    folder = f"az://{files.container_name}/logs/"
    files.upload_blob("logs/a1.jsonl", b'{"n": 1}')
    lake.sql("CREATE EXTERNAL TABLE logs STORED AS JSON LOCATION $1", [folder])
    total = lake.sql("SELECT sum(n) FROM logs")
    assert total.fetchall() == [(1,)]
    files.upload_blob("logs/b.jsonl", b'{"n": 2}')
    assert total.fetchall() == [(3,)]
    assert lake.sql("SELECT n FROM $1", [folder + "a*.jsonl"]).fetchall() == [(1,)]


def test_hadoops_markers_of_folders_are_no_files(lake, files):
    for folder in ["t", "t/y=1"]:
        files.upload_blob(folder, b"", metadata={"hdi_isfolder": "true"})
    files.upload_blob("t/y=1/part.csv", b"n\n7\n")
    lake.sql(
        "CREATE EXTERNAL TABLE parts (n BIGINT, y BIGINT) STORED AS CSV PARTITIONED BY (y) "
        "LOCATION $1",
        [f"az://{files.container_name}/t/"],
    )
    assert lake.sql("FROM parts").fetchall() == [(7, 1)]
    assert lake.sql("FROM $1", [f"az://{files.container_name}/t"]).fetchall() == [(7, 1)]


def test_files_of_one_name_and_size_are_told_apart(lake, new_container):
    urls = [
        f"abfss://{new_container().container_name}@acct.dfs.core.windows.net/a.parquet"
        for _ in range(2)
    ]
    for n in range(3):
        for at, url in enumerate(urls):
            lake.sql("COPY (SELECT $1 AS n) TO $2", [n + at, url])
        for at, url in enumerate(urls):
            assert lake.sql("SELECT n FROM $2 WHERE n = $1", [n + at, url]).fetchall() == [
                (n + at,)
            ]


@pytest.mark.parametrize("rows", [10, 20_000])
def test_a_failed_export_leaves_the_old_file(lake, files, rows):
    files.upload_blob("a.csv", b"old")
    url = f"az://{files.container_name}/a.csv"
    copy = "COPY (SELECT repeat('x', 1000) AS x, 1 / (value - $1) AS n FROM range($2)) TO $3"
    with pytest.raises(cosmos.Error, match="zero"):
        lake.sql(copy, [rows - 1, rows, url])
    assert names(files) == ["a.csv"]
    assert files.download_blob("a.csv").readall() == b"old"
    lake.sql(copy, [-1, rows, url])
    assert files.download_blob("a.csv").readall().count(b"\n") == rows + 1


def test_a_sas_keeps_a_checkpoint_and_is_never_shown(db, t, gateway, endpoint, files):
    def connect(permission):
        expiry = datetime.now(UTC) + timedelta(hours=1)
        sas = generate_container_sas(
            "acct", files.container_name, STORAGE_KEY, permission=permission, expiry=expiry
        )
        options = {"storage.endpoint": endpoint, "storage.sasToken": f"?{sas}"}
        return cosmos.connect(gateway.url, key=KEY, options=options)

    url = f"az://{files.container_name}/state"
    for document in numbered(3):
        db.write([document], t)
        batch = next(connect("rwdl").changes(t, checkpoint=url))
        assert list(batch.documents()) == [document]
        batch.commit()
    assert names(files) == ["state/checkpoint-000000000003.json"]

    with pytest.raises(cosmos.PermissionDeniedError) as export:
        connect("rl").sql("COPY (SELECT 1) TO $1", [f"{url}.csv"])
    with pytest.raises(cosmos.CheckpointError) as checkpoint:
        connect("w").changes(t, checkpoint=url)
    assert "sig" not in f"{export.value} {checkpoint.value}"


def test_only_one_of_two_readers_commits(lake, t, files):
    lake.write(numbered(1), t)
    url = f"az://{files.container_name}/state"
    first, second = (next(lake.changes(t, checkpoint=url)) for _ in range(2))
    first.commit()
    with pytest.raises(cosmos.CheckpointError, match="another reader"):
        second.commit()


def test_a_wrong_key_or_container_is_named(lake, files, endpoint):
    with pytest.raises(cosmos.NotFoundError, match="container missing"):
        lake.sql("FROM 'az://missing/a.csv'")
    wrong = cosmos.connect(storage_endpoint=endpoint, storage_account_key=KEY)
    with pytest.raises(cosmos.Error, match="Check the key") as caught:
        wrong.sql("FROM $1", [f"az://{files.container_name}/a.csv"])
    assert caught.value.status == 403


def test_the_recipe_loses_nothing_when_a_run_is_killed(lake, t, gateway, files, connection_string):
    page = (Path(__file__).parents[2] / "docs/storage.md").read_text()
    recipe = re.search(r"## Archive.*?```sql\n(.*?)```", page, re.DOTALL)[1]
    recipe = recipe.replace("shop/orders", t).replace("az://lake", f"az://{files.container_name}")
    account = {"COSMOS_ENDPOINT": gateway.url, "COSMOS_KEY": KEY}
    environment = {**os.environ, **account, "COSMOS_STORAGE_CONNECTION_STRING": connection_string}

    def start():
        return subprocess.Popen([*SHELL, "-c", recipe], env=environment, stdout=subprocess.DEVNULL)

    def archived():
        rows = lake.sql("SELECT document FROM $1", [f"az://{files.container_name}/orders/"])
        documents = [json.loads(text) for (text,) in rows]
        return sorted((document["id"], str(document["n"])) for document in documents)

    lake.write(numbered(2), t)
    assert start().wait() == 0
    assert start().wait() == 0
    assert archived() == [("0000", "0"), ("0001", "1")]

    lake.write([{"id": "0000", "n": "changed"}], t)
    gateway.delay, gateway.requests = 1, 0
    with start() as run:
        wait_until(lambda: gateway.requests > 0)
        run.kill()
    gateway.delay = 0
    lake.write([{"id": "0002", "n": {}}], t)
    assert start().wait() == 0
    assert archived() == [("0000", "0"), ("0000", "changed"), ("0001", "1"), ("0002", "{}")]


def test_an_undo_and_the_bad_rows_are_kept_in_azure_storage(lake, t, files):
    lake.write(numbered(3), t)
    lake.sql(f"SET cosmos.write.undoLocation = 'az://{files.container_name}/undo'")
    lake.sql("UPDATE t SET n = 9; DELETE FROM t WHERE id = '0001'")
    assert [row[:3] for row in lake.sql("SHOW UNDO")] == [(2, "finished", 1), (1, "finished", 3)]
    lake.sql("UNDO; UNDO")
    assert stored(lake) == numbered(3)

    rejects = f"az://{files.container_name}/rejects/"
    with pytest.warns(cosmos.CosmosWarning):
        lake.write([{"n": 7}], t, {"write.onBadRow": "Continue", "write.rejectsLocation": rejects})
    assert lake.sql(f"SELECT document.n FROM '{rejects}'").fetchall() == [(7,)]


def test_a_mirror_is_loaded_refreshed_and_vacuumed(lake, t, files):
    lake.write(numbered(40), t)
    lake.sql(f"CREATE MIRROR m FROM t LOCATION 'az://{files.container_name}/my lake/t'")
    lake.sql("DELETE FROM t WHERE n = 3; UPDATE t SET n = -1 WHERE n = 4")
    assert stored(lake, "m") == stored(lake)
    assert lake.sql("REFRESH MIRROR m").fetchall()[0][:3] == (1, 1, 1)
    assert lake.sql("SELECT count(*) FROM mirror_at('m', 0)").fetchall() == [(40,)]
    assert any("deletion_vector" in name for name in names(files))
    lake.sql("VACUUM m; SET cosmos.mirror.maxStaleness = 'any'")
    assert stored(lake, "m") == stored(lake)
    assert not any("deletion_vector" in name or "0.json" in name for name in names(files))


def test_a_backup_is_restored_twice_and_compared(lake, t, files, database):
    lake.write(numbered(40), t)
    folder = f"az://{files.container_name}/safe"
    backup = f"BACKUP DATABASE cosmos.{database} TO '{folder}'"
    restore = f"RESTORE DATABASE cosmos.{database}_copy FROM '{folder}'"
    assert lake.sql(backup).fetchall()[0][:3] == ("t", 0, 40)
    assert lake.sql(restore).fetchall() == [(40,)]
    lake.sql("DELETE FROM t WHERE n = 3; UPDATE t SET n = -1 WHERE n = 4")
    diff = f"SELECT paths FROM cosmos_diff(t, cosmos.{database}_copy.t) ORDER BY difference"
    assert lake.sql(diff).fetchall() == [(["n"],), (None,)]
    lake.sql(backup)
    assert lake.sql(restore).fetchall() == [(2,)]
    assert lake.sql(diff).fetchall() == []
