"""Servers on 127.0.0.1."""

import os
import re
import subprocess
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import psycopg
import pytest
from conftest import KEY, SHELL

PASSWORD = "for-loopback-only"
ENDLESS = "SELECT max(md5(CAST(value AS VARCHAR))) FROM generate_series(1, 2000000000)"


@dataclass
class Served:
    process: subprocess.Popen
    port: int
    log_file: Path

    @property
    def url(self):
        return f"postgresql://analyst:{PASSWORD}@127.0.0.1:{self.port}/cosmos"

    def connect(self, autocommit=True, **options):
        return psycopg.connect(self.url, autocommit=autocommit, **options)

    def log(self):
        return self.log_file.read_text()


@contextmanager
def serving(folder, *flags, init=""):
    (folder / "init.sql").write_text(init)
    command = [*SHELL, "serve", "--port", "0", "--init", folder / "init.sql", *flags]
    environment = os.environ | {"COSMOS_SERVE_PASSWORD": PASSWORD}
    with (
        open(folder / "log", "w") as log,
        subprocess.Popen(
            command, env=environment, stdout=subprocess.PIPE, stderr=log, text=True
        ) as process,
    ):
        try:
            found = re.search(r"postgresql://\S+:(\d+)/", process.stdout.readline())
            assert found, (folder / "log").read_text()
            yield Served(process, int(found[1]), folder / "log")
        finally:
            process.kill()


@pytest.fixture(scope="session")
def shop(tmp_path_factory):
    """The demo, with a view and a mirror."""
    folder = tmp_path_factory.mktemp("shop")
    init = f"""
        CREATE VIEW sales AS
          SELECT CAST(placedAt AS TIMESTAMP) AS at, total FROM cosmos.shop.orders;
        CREATE MIRROR m FROM cosmos.shop.orders LOCATION '{folder}/m';
    """
    with serving(folder, "--demo", init=init) as served:
        yield served


@pytest.fixture
def client(shop):
    with shop.connect() as connection:
        yield connection


@pytest.fixture
def serve(gateway, db, tmp_path):
    """Starts a server on the account of `db`."""
    return lambda *flags, init="": serving(
        tmp_path, "--endpoint", gateway.url, "--key", KEY, *flags, init=init
    )


def refusal(connection, sql, params=None):
    """Returns the SQLSTATE and the message of a statement that must fail."""
    with pytest.raises(psycopg.Error) as raised:
        connection.execute(sql, params)
    return f"{raised.value.sqlstate} {raised.value}"


def value(connection, sql, params=None, **options):
    return connection.execute(sql, params, **options).fetchone()[0]


def notices_of(connection):
    notices = []
    connection.add_notice_handler(lambda it: notices.append(f"{it.severity} {it.message_primary}"))
    return notices
