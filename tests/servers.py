"""Real servers on loopback, and a relay that puts faults between them and their clients."""

import os
import re
import shutil
import socket
import subprocess
import tempfile
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import fsspec
import psycopg
import pytest
import requests

from tests.helpers import CHECKOUT, answers, free_port, started, wait_until

PASSWORD = "s3cret"
S3_ACCOUNT = {"key": "ana", "secret": PASSWORD}


def program(*names):
    """The path of the first that is installed. Without one the test is skipped, except in CI."""
    folders = [os.environ["PATH"], CHECKOUT / "build/servers/bin"]
    folders += Path("/usr/lib/postgresql").glob("*/bin")
    for name in names:
        if found := shutil.which(name, path=os.pathsep.join(map(str, folders))):
            return found
    give_up = pytest.fail if os.environ.get("BFRAY_REQUIRE_PROGRAMS") else pytest.skip
    return give_up(f"this test needs `{names[0]}` on PATH; .ci/run installs it")


@contextmanager
def postgresql():
    """Yields a function that makes an empty database and returns its address."""
    port, account = free_port(), {"user": "nobody"} if os.geteuid() == 0 else {}  # not as root
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        Path(folder, "password").write_text(PASSWORD)
        if account:
            shutil.chown(folder, **account)
        initdb = [program("initdb"), "-D", "data", "-U", "ana", "-A", "scram-sha-256", "--no-sync"]
        options = {"cwd": folder} | account
        subprocess.run([*initdb, "--pwfile=password"], check=True, capture_output=True, **options)
        server = [program("postgres"), "-D", "data", "-h", "127.0.0.1", "-p", port, "-k", "", "-F"]
        address = f"postgresql://ana:{PASSWORD}@127.0.0.1:{port}"

        def new_database(name):
            with psycopg.connect(f"{address}/postgres", autocommit=True) as connection:
                connection.execute(f"CREATE DATABASE {name}")
            return f"{address}/{name}".replace("postgresql", "postgresql+psycopg")

        with started(*server, **options) as process:
            wait_until(lambda: "ready to accept connections" in process.output)
            yield new_database
            process.send_signal(2)  # A fast shutdown, which does not wait for idle clients.


@contextmanager
def seaweedfs():
    """Yields the port of an S3 server with a bucket named `bucket`, and a client for it."""
    ports = {name: free_port() for name in ("master", "volume", "filer", "s3")}
    command = [program("weed"), "server", "-s3", "-ip=127.0.0.1", "-master.telemetry=false"]
    command += ["-master.volumeSizeLimitMB=64", "-volume.preStopSeconds=0", "-s3.port.iceberg=0"]
    for name, port in ports.items():
        command += [f"-{name}.port={port}", f"-{name}.port.grpc={free_port()}"]
    url = f"http://127.0.0.1:{ports['s3']}"
    files = fsspec.filesystem("s3", endpoint_url=url, use_listings_cache=False, **S3_ACCOUNT)
    account = {"AWS_ACCESS_KEY_ID": S3_ACCOUNT["key"], "AWS_SECRET_ACCESS_KEY": PASSWORD}

    def can_store():  # It opens its port before it can.
        with suppress(OSError):
            files.makedirs("bucket", exist_ok=True)
            files.pipe("bucket/probe", bytes(10**6))
            return True

    with (
        tempfile.TemporaryDirectory() as folder,
        started(*command, f"-dir={folder}", env=os.environ | account) as process,
    ):
        wait_until(lambda: answers(ports["s3"]))
        wait_until(can_store, 40)
        yield ports["s3"], files
        process.kill()


@contextmanager
def mlflow_server(store, artifacts, workers=1):
    """Yields its port."""
    port = free_port()
    command = ["mlflow", "server", "--backend-store-uri", store, "--artifacts-destination"]
    command += [artifacts, "--host", "127.0.0.1", "--port", port, "--workers", workers]

    def is_up():
        with suppress(requests.RequestException):
            return requests.get(f"http://127.0.0.1:{port}/health", timeout=5).ok

    with started(*command, env=os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}):
        wait_until(is_up)
        yield port


class Relay:
    """Passes HTTP on to a port. `rule` sees each request's path, and may refuse it or sleep.

    To refuse, it returns the rest of the status line and any headers, such as "503 Busy". With
    `passes_refused`, the server still gets that request, and its answer is lost.
    """

    def __init__(self, target, rule=lambda _: None, passes_refused=False):
        self._passes_refused = passes_refused
        self.rule, self._target, self._port = rule, target, free_port()
        self.url = f"http://127.0.0.1:{self._port}"
        self._sockets = []

    def __enter__(self):
        self.open()
        return self

    def __exit__(self, *_):
        self.close()

    def open(self):
        self._sockets.append(server := socket.create_server(("127.0.0.1", self._port)))
        self._in_background(self._accept, server)

    def close(self):
        """Cuts every connection, and refuses new ones."""
        sockets, self._sockets = self._sockets, []
        for end in sockets:
            with suppress(OSError), end:
                end.shutdown(socket.SHUT_RDWR)

    def _accept(self, server):
        while True:
            client, target = (
                server.accept()[0],
                socket.create_connection(("127.0.0.1", self._target)),
            )
            for end in client, target:
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._sockets += [client, target]
            self._in_background(self._pass_on, client, target)
            self._in_background(self._pass_on, target, client)

    def _pass_on(self, source, sink):
        while data := source.recv(1 << 16):
            request = re.match(rb"[A-Z]+ (\S+) HTTP/1", data)
            if request and (refusal := self.rule(request[1].decode())):
                if self._passes_refused:
                    self._ask_apart(data, source)
                head = f"HTTP/1.1 {refusal}\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"
                source.sendall(head.encode())
                while source.recv(1 << 16):
                    pass
                break
            sink.sendall(data)

    def _ask_apart(self, data, source):
        """Send the server a whole request that begins with `data`, and wait for its answer."""
        length = int(re.search(rb"Content-Length: (\d+)", data)[1])
        while len(data.partition(b"\r\n\r\n")[2]) < length:
            data += source.recv(1 << 16)
        with socket.create_connection(("127.0.0.1", self._target)) as server:
            server.sendall(data)
            server.recv(1)

    @staticmethod
    def _in_background(work, *ends):
        def until_closed():
            with suppress(OSError):
                work(*ends)
            for end in ends:  # Or the other side would wait for ever.
                with suppress(OSError):
                    end.shutdown(socket.SHUT_RDWR)

        threading.Thread(target=until_closed, daemon=True).start()
