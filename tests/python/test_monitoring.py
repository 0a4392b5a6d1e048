import json
import re
from concurrent.futures import ThreadPoolExecutor

import grpc
import yaml
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2, trace_service_pb2_grpc

from harness import ROOT, Api, Bank, eventually, free_port


def test_commits_are_counted_by_protocol_and_outcome(bank):
    coordinator = bank.coordinator
    syncs = coordinator.metric("unanim_log_syncs_total")
    for _ in range(3):
        bank.transfer()
    coordinator.sql("BEGIN; @east DELETE FROM acct WHERE id = 2; COMMIT")
    coordinator.sql("BEGIN; @east SELECT * FROM acct; COMMIT; BEGIN; @west SELECT 1; COMMIT")
    api = Api(coordinator)
    failed = {"token": api.call("Begin")["token"]}
    api.refusal("Execute", failed | {"resource": "east", "statement": {"sql": "SELECT 1 / 0"}})
    api.refusal("Commit", failed)
    for protocol, count in [("two_phase", 3), ("one_phase", 1), ("read_only", 2)]:
        assert coordinator.metric("unanim_commits_total", protocol=protocol, outcome="committed") == count
        assert coordinator.metric("unanim_commit_duration_seconds_count", protocol=protocol) == count
    assert coordinator.metric("unanim_commits_total", outcome="rolled_back") == 1
    assert coordinator.metric("unanim_rollbacks_total") == 1
    assert coordinator.metric("unanim_log_syncs_total") >= syncs + 3


def test_lock_waits_are_counted(bank):
    api = Api(bank.coordinator)
    holder = api.call("Begin")["token"]
    api.execute(holder, "east", "DELETE FROM acct WHERE id = 1")
    with ThreadPoolExecutor() as pool:
        waiter = pool.submit(bank.transfer)
        eventually("a wait", lambda: bank.east.metric("unanim_node_lock_waiters") == 1)
        assert bank.coordinator.metric("unanim_active_transactions") == 2
        api.call("Rollback", {"token": holder})
        waiter.result()
    assert [node.metric("unanim_node_lock_waits_total") for node in bank.nodes] == [1, 0]
    assert bank.east.metric("unanim_node_lock_wait_seconds_total") > 0


def test_a_transaction_in_doubt_shows_on_both_sides_until_it_ends(bank):
    coordinator = bank.coordinator
    bank.crash_after_decision()
    assert bank.west.metric("unanim_node_prepared_branches") == 1
    assert bank.west.metric("unanim_node_oldest_prepared_age_seconds") > 0
    bank.west.kill()
    coordinator.start()
    eventually("the doubt", lambda: coordinator.metric("unanim_in_doubt_transactions") == 1)
    assert coordinator.metric("unanim_oldest_in_doubt_age_seconds") > 0
    eventually("a scan", lambda: coordinator.metric("unanim_resource_up", resource="east") == 1)
    assert coordinator.metric("unanim_resource_up", resource="west") == 0
    bank.west.start()
    eventually("its end", lambda: coordinator.metric("unanim_in_doubt_transactions") == 0)
    assert coordinator.metric("unanim_oldest_in_doubt_age_seconds") == 0


def test_the_manual_and_the_alerts_name_the_metrics_that_exist(bed):
    server = bed.up("--archive", bed.folder / "archive")
    eventually("a scan", lambda: "unanim_resource_up" in server.http("/metrics")[1])
    served = {re.sub("_(bucket|sum|count)$", "", it.name) for it in server.samples()}
    # The tests of several coordinators read these.
    served |= {"unanim_decision_log_up", "unanim_coordinators"}
    assert served == set(re.findall(r"unanim_\w+", (ROOT / "docs/monitoring.md").read_text()))
    (group,) = yaml.safe_load((ROOT / "deploy/alerts.yaml").read_text())["groups"]
    used = {name for rule in group["rules"] for name in re.findall(r"unanim_\w+", rule["expr"])}
    assert used
    assert {re.sub("_(bucket|sum|count)$", "", name) for name in used} <= served


def test_json_logs_have_one_object_to_a_line(bed):
    server = bed.up("--log-format", "json", "--log", "info,unanim::spans=debug")
    transaction = server.sql("BEGIN; @node1 SELECT 1; COMMIT")["transaction"]
    Api(server).refusal("Accept", {"resource": 'a\n{"level": "forged"}'})
    server.stop()
    lines = [json.loads(line) for line in server.log().splitlines()]
    assert all({"timestamp", "level", "target", "message"} <= line.keys() for line in lines)
    assert any(transaction in json.dumps(line) for line in lines)


class Collector(trace_service_pb2_grpc.TraceServiceServicer):
    def __init__(self):
        self.spans = []

    def Export(self, request, _):
        self.spans += [span for by in request.resource_spans for scope in by.scope_spans for span in scope.spans]
        return trace_service_pb2.ExportTraceServiceResponse()


def test_spans_continue_the_callers_trace_down_to_the_nodes(bed):
    collector, listener, address = Collector(), grpc.server(ThreadPoolExecutor(2)), f"127.0.0.1:{free_port()}"
    trace_service_pb2_grpc.add_TraceServiceServicer_to_server(collector, listener)
    listener.add_insecure_port(address)
    listener.start()
    bank = Bank(bed, "--otlp", f"http://{address}", "--otlp-sample", 0).open()
    trace, parent, api = "4bf92f3577b34da6a3ce929d0e0e4736", "00f067aa0ba902b7", Api(bank.coordinator)
    begun = api.call("Begin", headers=[("traceparent", f"00-{trace}-{parent}-01")])
    for node in ("east", "west"):
        api.execute(begun["token"], node, "UPDATE acct SET bal = 31337")
    api.call("Commit", {"token": begun["token"]})
    bank.transfer()
    api.channel.close()
    for server in reversed(bank.servers):
        server.stop()
    listener.stop(None)

    def under(span_id):
        return [span for span in collector.spans if span.parent_span_id == span_id]

    def facts(span):
        return {it.key: it.value.string_value for it in span.attributes}

    assert {span.trace_id.hex() for span in collector.spans} == {trace}
    (transaction,) = under(bytes.fromhex(parent))
    expected = {"id": begun["transaction"], "protocol": "two_phase", "outcome": "committed"}
    assert expected.items() <= facts(transaction).items()
    branches = under(transaction.span_id)
    assert sorted(facts(branch)["resource"] for branch in branches) == ["east", "west"]
    assert [[span.name for span in under(branch.span_id)] for branch in branches] == [["statement"]] * 2
    assert "bal = 31337" not in str(collector.spans)


def test_a_collector_that_is_away_holds_up_nothing(bed):
    server = bed.up("--otlp", f"http://127.0.0.1:{free_port()}")
    assert server.sql("BEGIN; @node1 SELECT 1; COMMIT")["outcome"] == "committed"
    server.stop()
