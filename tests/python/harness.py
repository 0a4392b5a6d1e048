"""The binary that TESTED_BINARY names, as processes on loopback, and a gRPC client that knows only reflection."""

import http.client
import json
import os
import re
import signal
import socket
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import grpc
import pytest
from google.protobuf import descriptor_pool, json_format, message_factory
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase
from prometheus_client.parser import text_string_to_metric_families

ROOT = Path(__file__).resolve().parents[2]
BINARY = str(Path(os.environ.get("TESTED_BINARY", ROOT / "target/debug/unanim")).resolve())
ENVIRONMENT = {name: value for name, value in os.environ.items() if not name.startswith(("UNANIM_", "OTEL_"))}
PATIENCE = 30

APP, OPERATOR = "app-secret", "operator-secret"
TOKENS = ["--token", APP, "--operator-token", OPERATOR]

_ports = set()


def free_port():
    """It is below the range of outgoing connections, so that none of those takes it before its server does."""
    while True:
        port = 10_000 + int.from_bytes(os.urandom(2), "big") % 10_000
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            if port not in _ports:
                _ports.add(port)
                return port


def eventually(what, condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.02)
    return result


def run(*arguments, status=0, stdin=b"", env=None, cwd=None):
    """Returns its standard output and its standard error."""
    command, env = [BINARY, *map(str, arguments)], ENVIRONMENT | (env or {})
    done = subprocess.run(command, input=stdin, env=env, cwd=cwd, capture_output=True, timeout=4 * PATIENCE)
    assert done.returncode == status, done
    return done.stdout.decode(), done.stderr.decode()


class Server:
    def __init__(self, folder, kind, name, flags):
        self.kind, self.dir, self.flags, self.port = kind, folder / name, list(flags), free_port()
        self.address, self.log_file, self.process = f"127.0.0.1:{self.port}", folder / f"{name}.log", None
        self.login = ["--token", OPERATOR] if OPERATOR in flags else []

    def start(self, *flags, env=None):
        command = [BINARY, self.kind, "--dir", self.dir, "--listen", self.address, *self.flags, *flags]
        with self.log_file.open("w") as log:
            self.process = subprocess.Popen(
                list(map(str, command)), env=ENVIRONMENT | (env or {}), stdin=subprocess.DEVNULL, stderr=log
            )
        eventually(f"{self.dir.name} to listen", self.is_listening)
        return self

    def is_listening(self):
        assert self.process.poll() is None, self.log()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def refusal(self):
        return run(self.kind, "--dir", self.dir, "--listen", self.address, *self.flags, status=1)[1]

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        assert self.process.wait(PATIENCE) == 0, self.log()

    def log(self):
        return self.log_file.read_text()

    def run(self, *arguments, **options):
        return run(*arguments, "--node" if self.kind == "node" else "--addr", self.address, *self.login, **options)

    def json(self, *arguments):
        return json.loads(self.run(*arguments, "--json")[0])

    def answers(self, script, *flags):
        """One for each statement, also after an error."""
        place = "--node" if self.kind == "node" else "--addr"
        out, _ = run("sql", "--json", place, self.address, *(flags or self.login), stdin=script.encode())
        return [json.loads(line) for line in out.splitlines()]

    def sql(self, script):
        answers = self.answers(script)
        assert all(answer["ok"] for answer in answers), answers
        return answers[-1]

    def http(self, path, token=None, body=None, **headers):
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        headers |= {"authorization": f"Bearer {token}"} if token else {}
        if body is not None:
            headers.setdefault("content-type", "application/json")
        connection = http.client.HTTPConnection(self.address, timeout=PATIENCE)
        try:
            connection.request("GET" if body is None else "POST", path, body and json.dumps(body), headers)
            response = connection.getresponse()
            return response.status, response.read().decode()
        finally:
            connection.close()

    def samples(self):
        status, text = self.http("/metrics", OPERATOR if self.login else None)
        assert status == 200, text
        return [sample for family in text_string_to_metric_families(text) for sample in family.samples]

    def metric(self, name, **labels):
        found = [it.value for it in self.samples() if it.name == name and labels.items() <= it.labels.items()]
        assert found, f"there is no {name} with {labels}"
        return sum(found)

    def peak_memory(self):
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) << 10


class Bed:
    """A scratch folder, and the servers in it."""

    def __init__(self, folder):
        self.folder, self.servers = folder, []

    def server(self, kind, name, *flags):
        self.servers.append(Server(self.folder, kind, name, flags))
        return self.servers[-1]

    def up(self, *flags):
        return self.server("up", "data", *flags).start()

    def close(self):
        for server in self.servers:
            if server.process:
                server.kill()


class Bank:
    """A coordinator and two nodes, each with the accounts 1 and 2."""

    TRANSFER = """BEGIN; @east UPDATE acct SET bal = bal - 10 WHERE id = 1;
                  @west UPDATE acct SET bal = bal + 10 WHERE id = 1; COMMIT;"""

    def __init__(self, bed, *flags, archives=False):
        def server(kind, name, *more):
            archive = ["--archive", bed.folder / f"{name}-archive"] if archives else []
            return bed.server(kind, name, *flags, *archive, *more)

        self.east, self.west = self.nodes = server("node", "east"), server("node", "west")
        resources = [f"--resource={node.dir.name}=unanim://{node.address}" for node in self.nodes]
        self.coordinator = server("coordinator", "coordinator", *resources)
        self.servers = [*self.nodes, self.coordinator]

    def start(self):
        for server in self.servers:
            server.start()
        return self

    def open(self):
        self.start()
        for node in ("east", "west"):
            self.coordinator.sql(f"""@{node} CREATE TABLE acct (id INT PRIMARY KEY, bal BIGINT);
                                     @{node} INSERT INTO acct VALUES (1, 100), (2, 100)""")
        return self

    def transfer(self):
        return self.coordinator.sql(self.TRANSFER)["transaction"]

    def balances(self):
        """It takes the locks, so it waits for branches in doubt."""
        script = (
            "@east SELECT bal FROM acct WHERE id = 1 FOR UPDATE; @west SELECT bal FROM acct WHERE id = 1 FOR UPDATE"
        )
        return [it["rows"][0][0] if it["ok"] else it["error"]["sqlstate"] for it in self.coordinator.answers(script)]

    def crash_after_decision(self):
        """Leaves a transfer decided, prepared on both nodes, and without a coordinator. Returns its id."""
        self.coordinator.stop()
        self.coordinator.start("--die-after-decision", 1)
        script = self.TRANSFER.removesuffix("COMMIT;")
        with subprocess.Popen(
            [BINARY, "sql", "--json", "--addr", self.coordinator.address, *self.coordinator.login],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=ENVIRONMENT,
            text=True,
        ) as shell:
            print(script, "COMMIT;", file=shell.stdin, flush=True)
            begun = json.loads(shell.stdout.readline())
            assert self.coordinator.process.wait(PATIENCE) == -signal.SIGKILL
            shell.kill()
        return begun["transaction"]

    def findings(self):
        status = self.coordinator.json("status")
        found = {it["name"]: it["findings"] for it in status["resources"]} | {"log": status["findings"]}
        return {name: findings[0]["check"] for name, findings in found.items() if findings}


class _Login(grpc.StreamStreamClientInterceptor):
    def __init__(self, token):
        self.token = token

    def intercept_stream_stream(self, proceed, details, requests):
        return proceed(details._replace(metadata=metadata(self.token)), requests)


def metadata(token):
    return [("authorization", f"Bearer {token}")] if token else []


class Api:
    """A server's service, as reflection describes it. Messages are dicts, and answers have bytes in Base64."""

    def __init__(self, server, token=None):
        self.token = token
        options = [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]
        self.channel = grpc.insecure_channel(server.address, [*options, ("grpc.max_receive_message_length", -1)])
        database = ProtoReflectionDescriptorDatabase(grpc.intercept_channel(self.channel, _Login(token)))
        (name,) = [name for name in database.get_services() if name.startswith("unanim.")]
        self.service = descriptor_pool.DescriptorPool(database).FindServiceByName(name)

    def method(self, name):
        """Returns the callable, and the class of its requests."""
        method = self.service.methods_by_name[name]
        request, response = map(message_factory.GetMessageClass, [method.input_type, method.output_type])
        kind = self.channel.stream_stream if name in ("Call", "NodeCall") else self.channel.unary_unary
        return kind(f"/{self.service.full_name}/{name}", request.SerializeToString, response.FromString), request

    def call(self, name, fields=None, token=..., headers=()):
        """On the stream it makes one call, and returns the first answer."""
        call, request = self.method(name)
        message = request(**fields or {})
        options = {"metadata": [*metadata(self.token if token is ... else token), *headers], "timeout": PATIENCE}
        answer = next(call(iter([message]), **options)) if name.endswith("Call") else call(message, **options)
        return json_format.MessageToDict(answer, preserving_proto_field_name=True)

    def refusal(self, *arguments, **options):
        """The SQLSTATE of a call that must fail."""
        with pytest.raises(grpc.RpcError) as caught:
            self.call(*arguments, **options)
        return sqlstate(caught.value)

    def execute(self, token, resource, sql):
        return self.call("Execute", {"token": token, "resource": resource, "statement": {"sql": sql}})


def sqlstate(error):
    """It is the reason in a google.rpc.ErrorInfo, whose first field it is."""
    found = re.search(
        rb"\n\x05(\w{5})\x12\x06unanim", dict(error.trailing_metadata()).get("grpc-status-details-bin", b"")
    )
    assert found, error
    return found[1].decode()
