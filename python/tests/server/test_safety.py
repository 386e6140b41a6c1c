"""Signing in, the limits, and clients that misbehave."""

import datetime
import ipaddress
import os
import signal
import socket
import struct
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
from conftest import SHELL, numbered, wait_until
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from .conftest import ENDLESS, PASSWORD, refusal, serving, value


def message(kind, body):
    return kind + struct.pack("!i", len(body) + 4) + body


def socket_of(connection):
    raw = socket.socket(fileno=os.dup(connection.pgconn.socket))
    raw.settimeout(60)
    return raw


def read_to_end(raw):
    with raw, raw.makefile("rb") as stream:
        return stream.read()


def certificate_flags(folder):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name, day = x509.Name.from_rfc4514_string("CN=loopback"), datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    certificate = builder.add_extension(address, critical=False).sign(key, hashes.SHA256())
    pem, form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    (folder / "cert").write_bytes(certificate.public_bytes(pem))
    (folder / "key").write_bytes(key.private_bytes(pem, form, serialization.NoEncryption()))
    return ["--tls-cert", folder / "cert", "--tls-key", folder / "key"]


@pytest.mark.parametrize(
    ("option", "expected"),
    [
        ({"password": "guess"}, "password authentication failed"),
        ({"dbname": "shop"}, "connect to cosmos"),
        ({"options": "-c cosmos.maxRequestCharge=1e9"}, "up to the server's cap"),
        ({"client_encoding": "LATIN1"}, "only UTF8"),
    ],
)
def test_a_connection_is_refused(shop, option, expected):
    with pytest.raises(psycopg.OperationalError, match=expected):
        shop.connect(**option)


def test_a_password_is_made_up_if_none_is_given():
    command = [*SHELL, "serve", "--demo", "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            with psycopg.connect(process.stdout.readline().split()[-1]) as client:
                assert len(client.info.password) == 32
        finally:
            process.kill()


def test_tls_binds_the_password_to_the_certificate(tmp_path):
    with serving(tmp_path, "--demo", *certificate_flags(tmp_path)) as served:
        strict = {"sslmode": "verify-full", "sslrootcert": str(tmp_path / "cert")}
        for version in ["TLSv1.2", "TLSv1.3"]:
            with served.connect(
                channel_binding="require", ssl_max_protocol_version=version, **strict
            ) as client:
                assert value(client, "SELECT count(*) FROM shop.orders") == 400


def test_it_does_not_listen_beyond_loopback_without_tls():
    command = [*SHELL, "serve", "--demo", "--host", "0.0.0.0"]
    assert "needs TLS" in subprocess.run(command, capture_output=True, text=True).stderr


def test_no_statement_reaches_a_file_or_lifts_a_limit(tmp_path):
    (tmp_path / "a.csv").write_text("a\n1\n")
    init = f"""CREATE EXTERNAL TABLE listed STORED AS CSV LOCATION '{tmp_path}/a.csv';
        CREATE TABLE in_memory AS SELECT 1 AS a"""
    with serving(tmp_path, "--demo", "--allow-writes", init=init) as served:
        before = sorted(tmp_path.iterdir())
        with served.connect() as client:
            for sql in [
                f"SELECT * FROM '{tmp_path}/a.csv'",
                f"SELECT * FROM pg_class WHERE EXISTS (SELECT 1 FROM '{tmp_path}/a.csv')",
                f"SELECT * FROM cosmos_diff('{tmp_path}/a.csv', 'listed')",
                f"DESCRIBE '{tmp_path}/a.csv'",
                f"CREATE VIEW v AS SELECT * FROM '{tmp_path}/a.csv'",
                f"EXPLAIN ANALYZE COPY shop.orders TO '{tmp_path}/out.csv'",
                f"COPY (COPY shop.orders TO '{tmp_path}/out.csv') TO STDOUT",
                f"PREPARE p AS COPY shop.orders TO '{tmp_path}/out.csv'",
                "PREVIEW --\rSELECT\nCOPY (SELECT 'a' AS id) TO 'shop/orders' STORED AS COSMOS",
                "PREVIEW /*! COPY ( */ SELECT 'a' AS id /*! ) TO 'shop/orders' STORED AS COSMOS */",
                "INSERT INTO listed VALUES (2)",
                "INSERT INTO public.in_memory VALUES (2)",
                "SELECT 1 AS a INTO made",
                "SELECT version() INTO made",
                f"SET datafusion.runtime.temp_directory = '{tmp_path}/made'",
                "SELECT set_config('cosmos.maxRequestCharge', '1e9', false)",
                "SET cosmos.auth.type = 'AzureCli'",
            ]:
                assert refusal(client, sql)[:2] in ("42", "0A"), sql
            assert value(client, "SELECT count(*) FROM listed, in_memory") == 1
        assert sorted(tmp_path.iterdir()) == before


def test_the_cost_cap_can_only_be_lowered(tmp_path):
    init = "CREATE VIEW v AS SELECT * FROM cosmos.shop.orders; SET cosmos.maxRequestCharge = 500"
    with serving(tmp_path, "--demo", init=init) as served, served.connect() as client:
        assert refusal(client, "SET cosmos.maxRequestCharge = 501").startswith("42501")
        client.execute("SET cosmos.maxRequestCharge = 1")
        for table in ["v", "shop.orders"]:
            assert refusal(client, f"SELECT * FROM {table}").startswith("53400")
        assert refusal(client, "SELECT * FROM information_schema.columns").startswith("53400")
        client.execute("RESET ALL")
        assert value(client, "SHOW cosmos.maxRequestCharge") == "500"


def test_the_limits_on_time_connections_and_memory(tmp_path):
    flags = ["--statement-timeout", "2s", "--max-connections", "1", "--memory-limit", "1M"]
    with serving(tmp_path, "--demo", *flags) as served, served.connect() as client:
        client.execute("SET statement_timeout = '1h'")
        client.execute("DECLARE c CURSOR WITH HOLD FOR SELECT 1")
        assert "statement timeout, after 2s" in refusal(client, ENDLESS)
        wait_until(lambda: "CURSOR" in served.log())
        assert refusal(client, "FETCH c").startswith("34000")
        assert refusal(client, "SELECT array_agg(value) FROM range(9000000)").startswith("53200")
        with pytest.raises(psycopg.OperationalError, match="--max-connections"):
            served.connect()


def test_clients_share_the_rate(db, database, serve, t):
    db.write(numbered(5), t)
    with serve("--request-units-per-second", "1") as served:
        for _ in range(20):
            with served.connect(options="-c statement_timeout=500") as client:
                try:
                    client.execute(f"SELECT * FROM {database}.t")
                except psycopg.errors.QueryCanceled:
                    return
    pytest.fail("no client had to wait")


@pytest.mark.parametrize(
    "sql",
    [
        ENDLESS,
        "SELECT max(a.total + b.total + c.total + d.total + e.total) FROM m a, m b, m c, m d, m e",
        "SELECT count(*) FROM m a, m b, m c, m d WHERE a.total + b.total + c.total + d.total = -1",
        "SELECT count(*) FROM range(1000000) a, range(1000000) b WHERE a.value + b.value = -1",
        "SELECT count(*) FROM range(900000) a JOIN range(900000) b "
        "ON a.value % 1 = b.value % 1 AND a.value + b.value < 0",
        "SELECT max(a.oid) FROM " + ", ".join(f"pg_type {it}" for it in "abcdefg"),
    ],
)
def test_a_statement_is_cancelled_and_others_go_on(shop, client, sql):
    client.cancel()
    assert value(client, "SELECT 1") == 1
    with ThreadPoolExecutor(1) as pool:
        outcome = pool.submit(refusal, client, sql)
        time.sleep(1)
        with shop.connect(connect_timeout=30) as other:
            assert value(other, "SELECT count(*) FROM shop.products") == 12
        client.cancel()
        assert outcome.result().startswith("57014")
    assert value(client, "SELECT 1") == 1


def test_the_requests_of_a_client_that_vanishes_stop(db, database, gateway, serve, t):
    db.write(numbered(400), t)
    with serve("-o", "read.maxItemCount=1", "-o", "read.inferSchema.samplingSize=2") as served:
        client = served.connect()
        client.execute(f"DESCRIBE {database}.t")
        gateway.requests, gateway.delay = 0, 0.05
        with socket_of(client) as raw:
            raw.sendall(message(b"Q", f"SELECT * FROM {database}.t ORDER BY -n\0".encode()))
            wait_until(lambda: gateway.requests > 4)
            raw.shutdown(socket.SHUT_RDWR)
        wait_until(lambda: "error 08006" in served.log())
        sent = gateway.requests
        time.sleep(0.5)
        assert gateway.requests <= sent + 2 < 400
        client.close()


@pytest.mark.parametrize(
    ("sent", "code"),
    [
        (b"Q\x7f\xff\xff\xff", b"54000"),
        (b"?\0\0\0\4", b"08P01"),
        (message(b"B", b"\0\0\xff\xff"), b"08P01"),
        (message(b"Q", b"SELECT '\xe9'\0"), b"22021"),
    ],
)
def test_garbage_and_a_stalled_client_harm_no_other(shop, client, sent, code):
    with shop.connect() as stalled, shop.connect() as broken, socket_of(stalled) as unread:
        unread.sendall(message(b"Q", b"SELECT * FROM range(1000000000000)\0"))
        with socket.create_connection(("127.0.0.1", shop.port)) as stranger:
            stranger.sendall(sent * 3)
        raw = socket_of(broken)
        raw.sendall(sent)
        assert b"C" + code in read_to_end(raw)
        assert value(client, "SELECT count(*) FROM m") == 400


def test_the_log_has_no_values_and_sigterm_ends_it_cleanly(tmp_path):
    with serving(tmp_path, "--demo") as served, served.connect() as client:
        client.execute("SELECT id FROM shop.orders WHERE id IN ('private', %s) -- x", ["private"])
        refusal(client, 'SET cosmos.accountKey = "private"')
        threading.Timer(0.5, served.process.send_signal, [signal.SIGTERM]).start()
        assert refusal(client, ENDLESS).startswith("57P01")
        assert served.process.wait() == 0
        log = served.log()
    assert " RU: SELECT id FROM shop.orders WHERE id IN (?, $1)" in log and "error 57P01" in log
    assert "private" not in log and PASSWORD not in log
