"""Real servers on loopback: the binary that TESTED_BINARY names, and a private PostgreSQL."""

import os
import shutil
import signal
import socket
import subprocess
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

import psycopg
import pytest

import unanim

PATIENCE = 30
NOBODY = 65_534


def eventually(what, condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.01)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class Server:
    """`unanim up`: a coordinator with node1 and node2."""

    def __init__(self, folder):
        self.folder, self.port, self.process = folder, free_port(), None
        self.address = f"127.0.0.1:{self.port}"

    def start(self, *flags):
        return self.start_as("up", "--dir", self.folder / "data", *flags)

    def start_as(self, *flags):
        self.flags = flags
        binary = os.environ.get("TESTED_BINARY")
        assert binary, "set TESTED_BINARY to the path of the unanim binary"
        command = [binary, *flags, "--listen", self.address]
        environment = {name: value for name, value in os.environ.items() if not name.startswith("UNANIM_")}
        with open(self.folder / "log", "a") as log:
            self.process = subprocess.Popen(command, env=environment, stdin=subprocess.DEVNULL, stderr=log)
        eventually("the coordinator to listen", self._is_listening)
        return self

    def kill(self):
        if self.process is not None:
            self.process.kill()
            self.process.wait()

    def _is_listening(self):
        assert self.process.poll() is None, (self.folder / "log").read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0


class Bank:
    """An account with 100 on each of two nodes."""

    def __init__(self, client):
        self.client = client
        for node in ("node1", "node2"):
            client.on(node).execute("DROP TABLE IF EXISTS bank")
            client.on(node).execute("CREATE TABLE bank (id INT PRIMARY KEY, balance INT CHECK (balance >= 0))")
            client.on(node).execute("INSERT INTO bank VALUES (1, 100)")

    @staticmethod
    def add(scope, resource, amount):
        return scope.on(resource).execute("UPDATE bank SET balance = balance + $1 WHERE id = 1", (amount,))

    def transfer(self, tx, amount=10):
        self.add(tx, "node2", amount)
        self.add(tx, "node1", -amount)

    def balances(self):
        """It takes the locks, so it also shows that nobody holds them."""
        sql = "SELECT balance FROM bank WHERE id = 1 FOR UPDATE"
        return self.client.transact(
            lambda tx: tuple(tx.on(it).query_one(sql)[0] for it in ("node1", "node2")), attempts=1
        )


class Wire:
    """A proxy that can lose one gRPC message, and the client's connection with it."""

    def __init__(self, port):
        self._port, self._losing, self._sockets = port, None, []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self.is_down = False
        threading.Thread(target=self._accept, daemon=True).start()

    def lose_next(self, direction):
        """`direction` is "request" or "answer". The coordinator's end stays open, so it notices nothing."""
        self._losing = direction

    def close(self):
        for end in [self._listener, *self._sockets]:
            self._shut(end)
            end.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                if self.is_down:
                    client.close()
                    continue
                server = socket.create_connection(("127.0.0.1", self._port))
                self._sockets += [client, server]
                for way in [("request", client, server, client), ("answer", server, client, client)]:
                    way[1].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._carry, args=way, daemon=True).start()

    def _carry(self, direction, source, sink, client):
        with suppress(OSError), source.makefile("rb") as frames:
            if direction == "request":
                sink.sendall(frames.read(len("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n")))
            # It goes by HTTP/2's frames, so that a ping is not taken for a message.
            while len(header := frames.read(9)) == 9:
                body, is_data = frames.read(int.from_bytes(header[:3], "big")), header[3] == 0
                if is_data and self._losing == direction:
                    self._losing = None
                    break
                sink.sendall(header + body)
        self._shut(client)

    @staticmethod
    def _shut(end):
        with suppress(OSError):
            end.shutdown(socket.SHUT_RDWR)


@pytest.fixture(scope="session")
def postgres():
    """The URL of a private server."""
    # Debian keeps the server's programs off an ordinary path.
    places = sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True)
    path = os.pathsep.join([*map(str, places), os.environ["PATH"]])
    initdb, program = shutil.which("initdb", path=path), shutil.which("postgres", path=path)
    assert initdb, "install PostgreSQL's server"
    # It does not run as root, and nobody else can enter the folders that pytest makes.
    user = {"user": NOBODY, "group": NOBODY, "extra_groups": []} if os.geteuid() == 0 else {}
    with tempfile.TemporaryDirectory(prefix="unanim-database-") as folder, open(Path(folder, "log"), "w") as log:
        if user:
            os.chown(folder, NOBODY, NOBODY)
        options = ["-U", "test", "-A", "trust", "-E", "UTF8", "--locale=C", "--no-sync", "--wal-segsize=1"]
        subprocess.run([initdb, *options, "data"], cwd=folder, check=True, stdout=log, **user)
        port = free_port()
        options = ["-h", "127.0.0.1", "-p", str(port), "-k", "", "--timezone=UTC", "--max_prepared_transactions=100"]
        server = subprocess.Popen([program, "-D", "data", *options], cwd=folder, stderr=log, **user)

        def is_ready():
            said = Path(log.name).read_text()
            assert server.poll() is None, said
            return "ready to accept" in said

        try:
            eventually("PostgreSQL to start", is_ready)
            yield f"postgres://test@127.0.0.1:{port}/postgres"
        finally:
            server.send_signal(signal.SIGQUIT)
            server.wait()


@pytest.fixture(scope="session")
def server(tmp_path_factory, postgres):
    """It is shared, and has PostgreSQL as the resource `orders`."""
    server = Server(tmp_path_factory.mktemp("shared"))
    try:
        yield server.start("--resource", f"orders={postgres}")
    finally:
        server.kill()


@pytest.fixture
def own_server(tmp_path):
    """For one test, which starts it."""
    server = Server(tmp_path)
    yield server
    server.kill()


@pytest.fixture
def client(server):
    with unanim.connect(server.address) as client:
        yield client


@pytest.fixture
def bank(client):
    return Bank(client)


@pytest.fixture
def wire(server):
    wire = Wire(server.port)
    yield wire
    wire.close()


@pytest.fixture
def connect_psycopg(postgres):
    with ExitStack() as stack:

        def connect(**options):
            connection = psycopg.connect(postgres, **options)
            stack.callback(connection.close)
            return connection

        yield connect


@pytest.fixture
def threads():
    with ThreadPoolExecutor(8) as pool:
        yield pool


def fails(sqlstate, call, *arguments, **options):
    with pytest.raises(unanim.Error) as caught:
        call(*arguments, **options)
    assert caught.value.sqlstate == sqlstate, caught.value
    return caught.value
