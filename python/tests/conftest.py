"""Servers on 127.0.0.1, and connections to them."""

import http.client
import itertools
import os
import re
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

import datafusion_cosmosdb as cosmos

for name in list(os.environ):
    if name.startswith("COSMOS_") and name != "COSMOS_DISABLE_IMDS":
        del os.environ[name]
# The developer's own profiles stay out of reach.
os.environ["COSMOS_CONFIG"] = os.devnull

# A process that a script starts in the background ignores Ctrl-C, and so would its children.
signal.signal(signal.SIGINT, signal.default_int_handler)

KEY = "a2V5"
SHELL = [sys.executable, "-m", "datafusion_cosmosdb"]
DATABASES = (f"db{number}" for number in itertools.count())


@contextmanager
def server(command, **options):
    """Runs a server until the block ends, and gives the address that it prints."""
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options) as process:
        try:
            found = (re.search(r"127\.0\.0\.1:\d+", line) for line in process.stdout)
            yield next(at[0] for at in found if at and not at[0].endswith(":0"))
        finally:
            process.kill()


class Gateway(ThreadingHTTPServer):
    """Stands before the emulator. It counts the requests for documents, and can delay them."""

    def __init__(self, upstream):
        super().__init__(("127.0.0.1", 0), Forwarder)
        self.upstream = upstream
        self.address = f"127.0.0.1:{self.server_port}"
        self.url = f"http://{self.address}"
        self.authorizations = []
        self.requests = 0
        self.delay = 0
        self.status = None

    def handle_error(self, request, client_address):
        """A cancelled client has hung up."""


class Forwarder(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def forward(self):
        gateway = self.server
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        gateway.authorizations.append(self.headers.get("authorization", ""))
        if "/docs" in self.path:
            gateway.requests += 1
            time.sleep(gateway.delay)
            if gateway.status:
                return self.reply(gateway.status, [], b'{"message": "refused"}')
        upstream = http.client.HTTPConnection(gateway.upstream)
        headers = {name: value for name, value in self.headers.items() if name.lower() != "host"}
        upstream.request(self.command, self.path, body, headers)
        reply = upstream.getresponse()
        content = reply.read().replace(gateway.upstream.encode(), gateway.address.encode())
        upstream.close()
        self.reply(reply.status, reply.getheaders(), content)

    do_GET = do_POST = do_PUT = do_PATCH = do_DELETE = forward

    def reply(self, status, headers, content):
        self.send_response_only(status)
        for name, value in headers:
            if name.lower() not in ("content-length", "transfer-encoding"):
                self.send_header(name, value)
        self.send_header("content-length", len(content))
        self.end_headers()
        self.wfile.write(content)


@pytest.fixture(scope="session")
def emulator():
    with server([*SHELL, "emulator", "--port", "0", "--partitions", "2"]) as address:
        yield address


@pytest.fixture
def gateway(emulator):
    with Gateway(emulator) as gateway:
        threading.Thread(target=gateway.serve_forever, args=[0.01]).start()
        yield gateway
        gateway.shutdown()


@pytest.fixture
def database():
    return next(DATABASES)


@pytest.fixture
def db(gateway, database):
    """A connection that uses a new database, with the empty containers `t` and `u`."""
    with cosmos.connect(gateway.url, key=KEY) as db:
        db.sql(f"CREATE DATABASE cosmos.{database}; USE cosmos.{database}")
        db.sql(f"CREATE TABLE cosmos.{database}.t; CREATE TABLE cosmos.{database}.u")
        yield db


@pytest.fixture
def t(db, database):
    return f"{database}/t"


@pytest.fixture
def u(db, database):
    return f"{database}/u"


@pytest.fixture(scope="session")
def demo():
    """A connection to the demo, for tests that change nothing in it."""
    with cosmos.connect(demo=True) as demo:
        yield demo


def stored(db, table="t"):
    return list(db.sql(f"SELECT * FROM {table} ORDER BY id").documents())


def numbered(count):
    return [{"id": f"{n:04}", "n": n} for n in range(count)]


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)
