"""Each limit takes what is at it, refuses one more, and leaves the server working."""

import queue
import socket

import grpc
import pytest

from harness import Api, eventually, run, sqlstate

MIB = 1 << 20


@pytest.fixture
def server(bed):
    server = bed.up("--lock-timeout", "60s")
    yield server
    assert server.sql("@node1 SELECT 1")["rows"] == [[1]]


def statement(sql, parameters=0):
    return {"resource": "node1", "statement": {"sql": sql, "parameters": [{"integer": 1}] * parameters}}


def test_the_size_of_a_statement_and_of_a_message(server):
    api = Api(server)
    api.call("Execute", statement("SELECT 1 --".ljust(8 * MIB, "x")))
    for size in (8 * MIB + 1, 32 * MIB + 1):
        assert api.refusal("Execute", statement("SELECT 1 --".ljust(size, "x"))) == "54000"
    assert api.refusal("Call", {"execute": statement("x" * 32 * MIB)}) == "54000"


def test_a_huge_message_is_refused_unread(server):
    api, before = Api(server), server.peak_memory()
    assert api.refusal("Execute", statement("x" * 256 * MIB)) == "54000"
    assert server.peak_memory() - before < 128 * MIB


def test_parameters(server):
    api = Api(server)
    api.call("Execute", statement("SELECT $65535", 65_535))
    assert api.refusal("Execute", statement("SELECT $65536", 65_536)) == "54000"


def test_batches(server):
    api = Api(server)
    # What is within the limits gets as far as its first statement.
    for within, more in [
        ([statement("SELECT nothing")] * 50_000, statement("SELECT 1")),
        ([statement("SELECT nothing, $50000", 50_000)] * 4, statement("SELECT $1", 1)),
    ]:
        assert api.refusal("Batch", {"statements": within}) == "42703"
        assert api.refusal("Batch", {"statements": [*within, more]}) == "54000"


def test_results_that_are_not_streamed(server):
    api, rows = Api(server), "SELECT repeat('x', 1000000) FROM generate_series(1, {})"
    assert len(api.call("Execute", statement(rows.format(32)))["result"]["rows"]) == 32
    assert api.refusal("Execute", statement(rows.format(33))) == "54000"
    assert len(api.call("Batch", {"statements": [statement(rows.format(16))]})["results"][0]["rows"]) == 16
    assert api.refusal("Batch", {"statements": [statement(rows.format(17))]}) == "54000"


DEEP = {
    "parentheses": lambda n: "SELECT " + "(" * n + "1" + ")" * n,
    "subqueries": lambda n: "SELECT " + "(SELECT " * n + "1" + ")" * n,
    "derived tables": lambda n: "SELECT * FROM (" * n + "SELECT 1" + ") t" * n,
    "calls": lambda n: "SELECT " + "abs(" * n + "1" + ")" * n,
    "cases": lambda n: "SELECT " + "CASE WHEN true THEN " * n + "1" + " END" * n,
    "negations": lambda n: "SELECT " + "NOT " * n + "true",
    "sums": lambda n: "SELECT 1" + "+1" * n,
    "casts": lambda n: "SELECT 1" + "::int" * n,
    "conditions": lambda n: "SELECT true" + " OR true" * n,
    "unions": lambda n: "SELECT 1" + " UNION SELECT 1" * n,
    "joins": lambda n: "SELECT 1 FROM (SELECT 1) t" + "".join(f" CROSS JOIN (SELECT 1) t{i}" for i in range(n)),
}


def test_no_nesting_or_chain_overflows_the_stack(server):
    api = Api(server)
    for name, make in DEEP.items():
        api.call("Execute", statement(make(30)))
        assert api.refusal("Execute", statement(make(50_000))) in ("54001", "54000"), name
    assert api.refusal("Execute", statement("EXPLAIN " * 50_000 + "SELECT 1")) in ("54001", "42601")


def numbered(pattern, count, separator=", "):
    return separator.join(pattern.format(number) for number in range(count))


SIZED = {
    "tables in a join": (100, lambda n: f"SELECT 1 FROM {numbered('(SELECT 1) t{}', n)}"),
    "columns of a key": (32, lambda n: f"CREATE TABLE k{n} ({numbered('c{} INT', n)}, UNIQUE ({numbered('c{}', n)}))"),
    "columns of a table": (1_600, lambda n: f"CREATE TABLE t{n} ({numbered('c{} INT', n)})"),
    "columns of a result": (2_000, lambda n: f"SELECT {numbered('{}', n)}"),
    "indexes": (64, lambda n: f"CREATE TABLE i{n} ({numbered('c{} INT UNIQUE', n)})"),
    "constraints": (2_000, lambda n: f"CREATE TABLE c{n} (a INT, {numbered('CONSTRAINT c{} CHECK (a > 0)', n)})"),
    "a name": (255, lambda n: f"CREATE TABLE {'n' * n} (a INT)"),
    "a value": (16 * MIB, lambda n: f"SELECT length(repeat('x', {n}))"),
}


def test_the_sizes_of_a_nodes_things(server):
    api = Api(server)
    for name, (limit, make) in SIZED.items():
        api.call("Execute", statement(make(limit)))
        assert api.refusal("Execute", statement(make(limit + 1))) in ("54000", "54001"), name


def test_savepoints_on_a_node(bed):
    answers = bed.server("node", "node").start().answers(f"BEGIN; {numbered('SAVEPOINT s{};', 10_001, ' ')}")
    assert [it["error"]["sqlstate"] for it in answers if not it["ok"]] == ["54000"]


def test_backups_at_once(server):
    # With no credit left, each waits to be read.
    stream = Stream(Api(server))
    for _ in range(4):
        assert stream.call(backup={}, credit=1).HasField("part")
    assert stream.call(backup={}, credit=1).error.sqlstate == "54000"
    stream.frames.put(None)


def test_savepoints(server):
    api = Api(server)
    token = api.call("Begin")["token"]
    for number in range(1_000):
        api.call("Savepoint", {"token": token, "name": f"s{number}"})
    assert api.refusal("Savepoint", {"token": token, "name": "more"}) == "54000"


def test_open_transactions(bed):
    api = Api(bed.up("--max-transactions", 3))
    tokens = [api.call("Begin")["token"] for _ in range(3)]
    error = api.call("Call", {"begin": {}})["error"]
    assert (error["sqlstate"], error["retryable"]) == ("54000", True)
    api.execute(tokens[0], "node1", "SELECT 1")
    api.call("Commit", {"token": tokens[0]})
    eventually("room", lambda: "error" not in api.call("Call", {"begin": {}}))


def test_branches(bed):
    api = Api(bed.up("--max-branches", 3))
    *tokens, last = [api.call("Begin")["token"] for _ in range(4)]
    for token in tokens:
        api.execute(token, "node1", "SELECT 1")
    assert api.refusal("Execute", statement("SELECT 1") | {"token": last}) == "54000"
    api.call("Commit", {"token": tokens[0]})
    eventually("room", lambda: "error" not in api.call("Call", {"execute": statement("SELECT 1")}))


def test_connections(bed):
    server = bed.up("--max-connections", 3)

    def admitted():
        connection = socket.create_connection(("127.0.0.1", server.port))
        connection.sendall(b"GET /metrics HTTP/1.1\r\nhost: localhost\r\n\r\n")
        return connection if connection.recv(12) == b"HTTP/1.1 200" else connection.close()

    held = [eventually("a connection", admitted) for _ in range(3)]
    assert server.http("/metrics")[0] == 503
    assert "54000" in run("status", "--addr", server.address, status=1)[1]
    held.pop().close()
    eventually("room", lambda: server.http("/metrics")[0] == 200)


class Stream:
    def __init__(self, api):
        (call, self.request), self.frames, self.sent = api.method("Call"), queue.Queue(), 0
        self.answers = call(iter(self.frames.get, None), timeout=120)

    def send(self, **request):
        self.sent += 1
        self.frames.put(self.request(id=self.sent, **request))

    def call(self, **request):
        self.send(**request)
        return next(self.answers)


@pytest.fixture
def locked(server):
    """A stream, and the token of its transaction that has locked the one row of `t`."""
    server.sql("@node1 CREATE TABLE t (id INT PRIMARY KEY); @node1 INSERT INTO t VALUES (1)")
    stream = Stream(Api(server))
    token = stream.call(begin={}).begin.token
    assert stream.call(execute=statement("DELETE FROM t") | {"token": token}).HasField("execute")
    yield stream, token
    stream.frames.put(None)


def test_statements_waiting_for_their_turn(locked):
    stream, _ = locked
    waiter = stream.call(begin={}).begin.token
    for _ in range(1_002):
        stream.send(execute=statement("DELETE FROM t") | {"token": waiter})
    assert "54000" in {next(stream.answers).error.sqlstate for _ in range(1_002)}


def test_large_requests_in_progress(locked):
    stream, token = locked
    large = statement("DELETE FROM t WHERE $1 <> ''")
    large["statement"]["parameters"] = [{"text": "x" * 15 * MIB}]
    for _ in range(18):
        stream.send(execute=large)
    refused = next(stream.answers)
    assert (refused.id, refused.error.sqlstate, refused.error.retryable) == (stream.sent, "54000", True)
    stream.send(commit={"token": token})
    assert any(answer.HasField("commit") for answer in stream.answers)


def test_a_client_that_stops_reading_harms_nobody_else(server, locked):
    stream, _ = locked
    for _ in range(8):
        stream.send(execute=statement("SELECT repeat('x', 1000000) FROM generate_series(1, 100000)"), credit=100_000)

    def is_free():
        assert server.sql("@node2 SELECT 2")["rows"] == [[2]]
        return server.answers("@node1 SELECT * FROM t FOR UPDATE NOWAIT")[0].get("rows") == [[1]]

    eventually("its transaction to be rolled back", is_free)
    assert server.peak_memory() < 1024 * MIB


def test_a_malformed_message_gets_an_error(server):
    api = Api(server)
    with pytest.raises(grpc.RpcError):
        api.channel.unary_unary(f"/{api.service.full_name}/Execute")(b"\xff" * 100)
    with pytest.raises(grpc.RpcError) as caught:
        api.call("Commit", {"token": "nonsense"})
    assert sqlstate(caught.value) == "22023"
