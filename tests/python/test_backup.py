import json
import shutil
import subprocess
import tarfile

import pytest

from harness import BINARY, ROOT, Bank, eventually, run


def await_archive(server):
    name = "unanim_node_archive_lag_records" if server.kind == "node" else "unanim_archive_lag_records"
    eventually("the archive", lambda: server.metric(name) == 0)


def test_a_node_whose_folder_was_deleted_comes_back_with_all_that_its_archive_held(bed):
    bank, backup = Bank(bed, archives=True).open(), bed.folder / "backup"
    east = bank.east
    bank.transfer()
    bank.coordinator.run("backup", backup)
    bank.transfer()
    east.sql("CREATE TABLE wide (id INT PRIMARY KEY, pad TEXT)")
    # This fills several segments, which the checkpoint then takes out of the node's own folder.
    for start in range(0, 400, 100):
        east.sql(f"INSERT INTO wide SELECT n, repeat('x', 100000) FROM generate_series({start}, {start + 99}) n")
    east.sql("CHECKPOINT")
    east.stop()
    east.start()
    bank.transfer()
    bank.crash_after_decision()
    await_archive(east)
    east.kill()
    shutil.rmtree(east.dir)

    run("restore", backup, "--node", "east", "--archive", bed.folder / "east-archive", "--dir", east.dir)
    run("check", east.dir)
    east.start()
    bank.coordinator.start()
    assert bank.balances() == [60, 140]
    assert east.sql("SELECT count(*), sum(length(pad)) FROM wide")["rows"] == [[400, 40_000_000]]
    assert bank.findings() == {}


def test_a_backup_under_load_holds_each_transfer_whole_or_not_at_all(bed):
    server = bed.up()
    load = [BINARY, "bench", "--from", "node1", "--to", "node2", "--accounts", "200", "--clients", "16"]
    bench = subprocess.Popen([*load, "--seconds", "600", "--addr", server.address])
    try:
        for number in range(4):
            enough = server.metric("unanim_commits_total") + 50
            eventually("transfers", lambda enough=enough: server.metric("unanim_commits_total") > enough)
            server.run("backup", bed.folder / f"backup{number}")
    finally:
        bench.kill()
        bench.wait()

    def sums(server):
        query = "SELECT sum(balance) FROM bench_accounts"
        return [int(server.sql(f"@{node} {query}")["rows"][0][0]) for node in ("node1", "node2")]

    script = "BEGIN; @node1 SELECT sum(balance) FROM bench_accounts; @node2 SELECT sum(balance) FROM bench_accounts"
    total, seen = sum(int(it["rows"][0][0]) for it in server.answers(script)[1:]), set()
    for number in range(4):
        restored = bed.server("up", f"restored{number}")
        run("restore", bed.folder / f"backup{number}", "--dir", restored.dir)
        first, second = sums(restored.start())
        assert first + second == total
        assert restored.json("tx", "list")["transactions"] == []
        seen.add(first)
        restored.kill()
    assert len(seen) > 1


@pytest.mark.parametrize("last", ["two phases", "one phase", "a lone statement"])
def test_a_node_that_has_gone_back_is_reported_and_not_used_until_accepted(bed, bank, last):
    bank.east.stop()
    shutil.copytree(bank.east.dir, bed.folder / "copy")
    bank.east.start()
    change = "@east UPDATE acct SET bal = 90 WHERE id = 1"
    eventually("the node", lambda: bank.balances() == [100, 100])
    bank.coordinator.sql({"two phases": Bank.TRANSFER, "one phase": f"BEGIN; {change}; COMMIT"}.get(last, change))
    assert bank.balances()[0] == 90
    bank.east.kill()
    shutil.rmtree(bank.east.dir)
    (bed.folder / "copy").rename(bank.east.dir)
    bank.east.start()

    for _ in ("at once", "after a restart"):
        assert eventually("the node", lambda: {bank.balances()[0]} - {"08006"}) == {"55000"}
        assert bank.findings() == {"east": "restored"}
        assert bank.coordinator.metric("unanim_resource_restored", resource="east") == 1
        bank.coordinator.kill()
        bank.coordinator.start()
    bank.coordinator.run("accept", "east")
    assert bank.balances()[0] == 100
    assert bank.findings() == {}


def test_an_old_copy_of_the_decision_log_is_noticed_and_presumes_nothing(bed, bank):
    coordinator = bank.coordinator
    coordinator.stop()
    shutil.copytree(coordinator.dir, bed.folder / "copy")
    coordinator.start()
    lost = bank.transfer()
    in_doubt = bank.crash_after_decision()
    shutil.rmtree(coordinator.dir)
    (bed.folder / "copy").rename(coordinator.dir)
    coordinator.start()

    eventually("the report", lambda: bank.findings() == {"log": "restored"})
    assert [coordinator.json("tx", "outcome", it)["outcome"] for it in (lost, in_doubt)] == ["unknown"] * 2
    assert [it["transaction"] for it in coordinator.json("tx", "list")["transactions"]] == [in_doubt]
    for node in ("east", "west"):
        coordinator.run("tx", "resolve", in_doubt, "--resource", node, "--commit")
    assert bank.balances() == [80, 120]


def test_crashes_and_restarts_are_not_taken_for_a_restore(bank):
    for count, server in enumerate(bank.servers * 2, 1):
        bank.transfer()
        server.kill()
        server.start()
        eventually("the nodes", lambda count=count: bank.balances() == [100 - 10 * count, 100 + 10 * count])
        assert bank.findings() == {}


def test_damage_is_named_by_check_and_stops_a_restore(bed, bank):
    backup = bed.folder / "backup"
    bank.transfer()
    bank.coordinator.run("backup", backup)
    run("check", backup)
    files = [path for path in backup.rglob("*") if path.name == "store.dump" or path.parent.name == "wal"]
    assert len(files) >= 5
    for number, path in enumerate(files):
        sound = path.read_bytes()
        damaged = bytearray(sound)
        damaged[len(sound.rstrip(b"\0")) // 2] ^= 1
        path.write_bytes(damaged)
        assert str(path) in run("check", backup, status=1)[0]
        server = bed.server("up", f"restored{number}")
        assert str(path) in run("restore", backup, "--dir", server.dir, status=1)[1]
        if server.dir.exists():
            assert "restore" in server.refusal()
        path.write_bytes(sound)


def test_nothing_is_overwritten(bed):
    bank, backup = Bank(bed, archives=True).open(), bed.folder / "backup"
    bank.coordinator.run("backup", backup)
    assert "empty" in bank.coordinator.run("backup", backup, status=1)[1]
    assert "empty" in run("restore", backup, "--node", "east", "--dir", bank.east.dir, status=1)[1]
    assert "in use" in run("check", bank.east.dir, status=1)[0]
    new = ["--node", "east", "--dir", bed.folder / "new"]
    assert "in use" in run("restore", backup, *new, "--archive", bed.folder / "east-archive", status=1)[1]

    bank.transfer()
    for node in bank.nodes:
        node.stop()
    assert "another" in run("restore", backup, *new, "--archive", bed.folder / "west-archive", status=1)[1]
    shutil.rmtree(bank.east.dir)
    run("restore", backup, "--node", "east", "--dir", bank.east.dir)
    assert "has records that the data folder lacks" in bank.east.refusal()


def test_log_shows_one_transaction_on_each_server(bank):
    bank.transfer()
    transaction = bank.transfer()
    bank.transfer()

    def kinds(server):
        out, _ = run("log", server.dir, "--json", "--transaction", transaction)
        return [json.loads(line)["kind"] for line in out.splitlines()]

    assert kinds(bank.coordinator)[0] == "commit"
    assert kinds(bank.east) == ["prepare", "commit_prepared"]


@pytest.mark.parametrize("fixture", sorted((ROOT / "tests/fixtures").glob("*.tar.gz")), ids=lambda path: path.name)
def test_the_folders_of_every_format_open_with_their_branches_in_doubt(bed, fixture):
    with tarfile.open(fixture) as archive:
        archive.extractall(bed.folder, filter="data")
    facts, bank = json.loads((bed.folder / "facts.json").read_text()), Bank(bed)
    run("check", bed.folder)
    for node in bank.nodes:
        assert node.start().metric("unanim_node_prepared_branches") == {bank.east: 3, bank.west: 1}[node]
    assert bank.east.answers("SELECT * FROM acct FOR UPDATE NOWAIT")[0]["error"]["sqlstate"] == "55P03"

    coordinator = bank.coordinator.start("--outcome-age", "100years")
    assert bank.balances() == [80, 120]
    assert bank.east.sql("SELECT bal FROM acct WHERE id = 2 FOR UPDATE")["rows"] == [[100]]
    for transaction, outcome in facts["outcomes"].items():
        assert coordinator.json("tx", "outcome", transaction)["outcome"] == outcome
    assert coordinator.json("tx", "outcome", "--key", "kept")["outcome"] == "committed"
    bank.east.sql("XA COMMIT 'outside'")
    assert bank.east.sql("SELECT * FROM shown WHERE name <> 'xa' ORDER BY id")["rows"] == facts["rows"]
    assert bank.east.sql("SELECT id FROM things WHERE name = 'xa'")["rows"] == [[3]]
    assert bank.findings() == {}


def test_the_current_format_has_a_fixture(bank):
    version = int.from_bytes((bank.east.dir / "manifest").read_bytes()[8:12], "little")
    for earlier in range(1, version + 1):
        assert (ROOT / f"tests/fixtures/format-{earlier}.tar.gz").exists()
    assert version >= 1
