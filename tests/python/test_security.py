import json
import socket
import ssl
import subprocess
from base64 import b64decode

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from harness import APP, OPERATOR, TOKENS, Api, Bank, eventually, free_port, run, sqlstate

SOME_ID = "01930000-0000-8000-8000-000000000000"
COORDINATOR_OPERATORS = {"abort", "forget", "resolve", "abandon", "accept", "backup", "branch_waits"}
NODE_OPERATORS = {"xa_force", "xa_forget", "break_wait", "backup"}
WRONG = [None, "wrong", APP[:-1], APP + "x", APP.upper()]


@pytest.fixture
def bank(bed):
    return Bank(bed, *TOKENS).open()


def snake(name):
    return "".join(f"_{it.lower()}" if it.isupper() else it for it in name).lstrip("_")


def test_every_call_refuses_a_missing_or_wrong_token(bank):
    for server in (bank.coordinator, bank.east):
        api = Api(server, APP)
        assert len(api.service.methods) >= 15
        for method in api.service.methods:
            for token in WRONG:
                assert api.refusal(method.name, token=token) == "28000", (method.name, token)
        for token in WRONG:
            with pytest.raises(grpc.RpcError) as caught:
                Api(server, token)
            assert caught.value.code() == grpc.StatusCode.UNAUTHENTICATED
        health = health_pb2_grpc.HealthStub(api.channel)
        for service in ("", api.service.full_name):
            answer = health.Check(health_pb2.HealthCheckRequest(service=service))
            assert answer.status == health_pb2.HealthCheckResponse.SERVING


def test_exactly_the_operators_calls_refuse_an_application(bank):
    """It goes by reflection, so a new call cannot be left out."""
    for server, stream, reserved in [
        (bank.coordinator, "Call", COORDINATOR_OPERATORS),
        (bank.east, "NodeCall", NODE_OPERATORS),
    ]:
        api = Api(server, APP)
        kinds = api.service.methods_by_name[stream].input_type.oneofs_by_name["request"].fields

        def fields(message):
            return {"xid": {"format_id": 1, "gtrid": b"x"}} if "xid" in message.fields_by_name else {}

        for token, expected in [(APP, reserved), (OPERATOR, set())]:
            answers = {it.name: api.call(stream, {"id": 1, it.name: fields(it.message_type)}, token) for it in kinds}
            refused = {name for name, it in answers.items() if it.get("error", {}).get("sqlstate") == "42501"}
            assert refused == expected

            for method in (it for it in api.service.methods if it.name != stream):
                try:
                    code = api.call(method.name, fields(method.input_type), token) and None
                except grpc.RpcError as error:
                    code = sqlstate(error)
                assert (code == "42501") == (snake(method.name) in expected), (method.name, token)


def test_every_route_refuses_a_missing_wrong_or_insufficient_token(bank):
    coordinator, action = bank.coordinator, {"action": "forget", "transaction": SOME_ID}
    for server, path in [
        (coordinator, "/"),
        (coordinator, "/api/overview"),
        (coordinator, "/metrics"),
        (bank.east, "/metrics"),
    ]:
        for token in WRONG:
            status, body = server.http(path, token)
            assert status == 401
            assert "east" not in body
        assert server.http(path, APP)[0] == server.http(path, OPERATOR)[0] == 200
    for token, status in [*((it, 401) for it in WRONG), (APP, 403), (OPERATOR, 409)]:
        assert coordinator.http("/api/action", token, action)[0] == status


def test_global_settings_and_instance_locks_need_the_operator(bank):
    statements = [
        "SET GLOBAL lock_wait_timeout = 5",
        "SET GLOBAL TRANSACTION ISOLATION LEVEL READ COMMITTED",
        "LOCK INSTANCE FOR BACKUP",
        "FLUSH TABLES WITH READ LOCK",
    ]
    for statement in statements:
        assert bank.east.answers(statement, "--token", APP)[0]["error"]["sqlstate"] == "42501"
        # The coordinator has the operator's token, and must not lend it.
        assert not bank.coordinator.answers(f"@east {statement}", "--token", APP)[0]["ok"]
        bank.east.sql(statement)
    assert bank.east.answers("SET lock_wait_timeout = 5", "--token", APP)[0]["ok"]


def test_an_application_cannot_finish_a_branch_in_doubt(bank):
    transaction = bank.crash_after_decision()
    api = Api(bank.east, APP)
    (branch,) = api.call("XaRecover")["branches"]
    xid = branch["xid"] | {part: b64decode(branch["xid"][part]) for part in ("gtrid", "bqual")}
    for call in ("XaCommit", "XaRollback", "XaForce"):
        assert api.refusal(call, {"xid": xid}) == "42501"
    forcing = ["tx", "resolve", transaction, "--rollback", "--node", bank.east.address, "--token", APP]
    assert "42501" in run(*forcing, status=1)[1]
    bank.coordinator.start()
    assert bank.balances() == [90, 110]


def test_the_administration_of_another_database_needs_the_operator(bed):
    # A statement that is admitted goes on to find that nothing listens there.
    away = f"127.0.0.1:{free_port()}"
    server = bed.up(*TOKENS, f"--resource=pg=postgres://u@{away}/d", f"--resource=my=mysql://u@{away}/d")
    for statement in [
        "@pg COMMIT PREPARED 'x'",
        "@pg ALTER SYSTEM SET primary_conninfo = 'password=hunter2'",
        "@my XA ROLLBACK 'x'",
        "@my /*!SET GLOBAL max_connections = 1*/",
    ]:
        assert server.answers(statement, "--token", APP)[0]["error"]["sqlstate"] == "42501", statement
        assert server.answers(statement)[0]["error"]["sqlstate"] != "42501", statement
    assert "COMMIT PREPARED 'x'" in server.log()
    assert "hunter2" not in server.log()


def test_operators_actions_are_logged_at_any_level_and_tokens_never(bed):
    server = bed.up(*TOKENS, "--log", "error", "--log-format", "json")
    begun = Api(server, APP).call("Begin")
    run("tx", "rollback", begun["transaction"], "--addr", server.address, "--token", APP, status=1)
    server.run("tx", "rollback", begun["transaction"])
    server.run("backup", bed.folder / "backup")
    lines = [json.loads(line) for line in server.log().splitlines()]
    refused, done, backup, *_ = [line for line in lines if line["target"] == "unanim::audit"]
    assert "refused" in refused["message"]
    assert begun["transaction"] in done["action"]
    assert done["peer"].startswith("127.0.0.1:")
    assert "backup" in backup["action"]

    server.stop()
    server.flags[server.flags.index("error")] = "trace"
    server.start().sql("@node1 SELECT 1")
    server.http("/metrics", APP)
    assert APP not in server.log()
    assert OPERATOR not in server.log()


def test_a_token_file_may_hold_several_and_come_from_any_editor(bed):
    tokens = bed.folder / "tokens"
    tokens.write_bytes("new\r\nold\r\n".encode("utf-16"))
    server = bed.up("--token-file", tokens)
    assert [server.http("/metrics", it)[0] for it in ("new", "old", "neither")] == [200, 200, 401]
    run("status", "--addr", server.address, "--token-file", tokens)
    tokens.write_text("\n")
    assert "tokens" in run("up", "--dir", bed.folder / "other", "--token-file", tokens, status=1)[1]


@pytest.mark.parametrize("kind", ["up", "node", "coordinator"])
def test_a_server_does_not_listen_beyond_loopback_without_authentication(bed, kind):
    more = [f"--resource=east=unanim://127.0.0.1:{free_port()}"] if kind == "coordinator" else []
    _, error = run(kind, "--dir", bed.folder / "data", "--listen", f"0.0.0.0:{free_port()}", *more, status=1)
    assert "--allow-unauthenticated" in error
    assert not (bed.folder / "data").exists()


def test_other_origins_and_hosts_are_refused(bed):
    server, action = bed.up("--allow-host", "db.example"), {"action": "forget", "transaction": SOME_ID}
    for path in ("/", "/api/overview", "/metrics"):
        for headers in [{"host": "other.example"}, {"origin": "http://other.example"}, {"origin": "null"}]:
            assert server.http(path, **headers)[0] == 403, (path, headers)
        for headers in [{"host": "db.example"}, {"host": "localhost:1"}, {"origin": f"http://{server.address}"}]:
            assert server.http(path, **headers)[0] == 200, (path, headers)
    assert server.http("/api/action", body=action, sec_fetch_site="cross-site")[0] == 403
    assert server.http("/api/action", body=action, content_type="text/plain")[0] == 415


def certify(folder, name, authority=None):
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
    command += f" -subj /CN={name} -keyout {name}.key -out {name}.pem"
    if authority:
        command += f" -CA {authority}.pem -CAkey {authority}.key"
        command += " -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    return ["--tls-cert", folder / f"{name}.pem", "--tls-key", folder / f"{name}.key"]


def test_mutual_tls_admits_only_its_own_authority_on_every_link(bed):
    folder = bed.folder
    for authority in ("ca", "other"):
        certify(folder, authority)
    own, friend, stranger = (
        certify(folder, "own", "ca"),
        certify(folder, "friend", "ca"),
        certify(folder, "odd", "other"),
    )
    trust = ["--tls-ca", folder / "ca.pem"]
    bank = Bank(bed, *own, "--tls-client-ca", folder / "ca.pem")
    bank.coordinator.flags += trust
    for server in bank.servers:
        server.login = trust + friend
    bank.open().transfer()

    for place, server in [("--addr", bank.coordinator), ("--node", bank.east)]:
        for login in [[], trust, trust + stranger, ["--tls-ca", folder / "other.pem", *friend]]:
            run("tx", "list", place, server.address, *login, status=1)
        run("tx", "list", place, server.address, *trust, *friend, "--tls-server-name", "elsewhere", status=1)
        server.run("tx", "list")

    context = ssl.create_default_context(cafile=folder / "ca.pem")
    context.load_cert_chain(folder / "friend.pem", folder / "friend.key")
    plain = socket.create_connection(("127.0.0.1", bank.coordinator.port))
    with context.wrap_socket(plain, server_hostname="127.0.0.1") as secured:
        secured.sendall(b"GET /metrics HTTP/1.1\r\nhost: localhost\r\n\r\n")
        assert secured.recv(15) == b"HTTP/1.1 200 OK"

    # Nor does a coordinator take a stranger for its node.
    bank.west.stop()
    bank.west.flags[:4] = stranger
    bank.west.start()
    eventually("the old link to go", lambda: "certificate" in bank.coordinator.run("status")[0])
    assert bank.balances() == [90, "08006"]
