"""Two coordinators that share a decision log in a real etcd."""

import subprocess
import uuid
from urllib.request import ProxyHandler, build_opener

import psycopg
import pytest
from conftest import Bank, Server, eventually, fails, free_port

import unanim


@pytest.fixture
def pair(tmp_path, postgres):
    """They have node1, node2, and PostgreSQL as `orders`."""
    client_url, peer_url = (f"http://127.0.0.1:{free_port()}" for _ in range(2))
    flags = [f"--listen-client-urls={client_url}", f"--advertise-client-urls={client_url}"]
    flags += [f"--listen-peer-urls={peer_url}", f"--data-dir={tmp_path / 'etcd'}"]
    etcd = subprocess.Popen(["etcd", *flags], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    servers = [Server(tmp_path) for _ in range(4)]
    try:
        flags = [f"--decision-log={client_url.replace('http', 'etcd')}/test", f"--resource=orders={postgres}"]
        for name, node in [("node1", servers[2]), ("node2", servers[3])]:
            node.start_as("node", "--dir", tmp_path / name)
            flags.append(f"--resource={name}=unanim://{node.address}")
        yield [coordinator.start_as("coordinator", *flags) for coordinator in servers[:2]]
    finally:
        for it in servers:
            it.kill()
        etcd.kill()
        etcd.wait()


def run_of(transaction):
    return (uuid.UUID(transaction).int >> 32) % (1 << 22)


def test_it_spreads_its_transactions_and_reads_its_own_commits(pair):
    with unanim.connect([it.address for it in pair]) as client:
        bank, runs = Bank(client), set()

        def is_spread():
            with client.transaction() as tx:
                bank.transfer(tx, 0)
                count = tx.on("node2").query_one("UPDATE bank SET balance = balance + 1 RETURNING balance")[0]
            runs.add(run_of(tx.id))
            assert client.on("node2").query_one("SELECT balance FROM bank")[0] == count
            return len(runs) == 2 and count > 120

        eventually("both to have had a turn", is_spread)
    with build_opener(ProxyHandler({})).open(f"http://{pair[0].address}/metrics") as page:
        assert {b"unanim_coordinators 2\n", b"unanim_decision_log_up 1\n"} <= set(page)


def test_it_fails_over_and_learns_the_outcome_from_the_survivor(pair):
    first, second = pair
    first.kill()
    first.start_as(*first.flags, "--die-after-decision=1")
    with unanim.connect(f"{first.address},{second.address}") as client:
        bank, commits = Bank(client), []

        def has_died():
            commits.append(client.transact(lambda tx: bank.transfer(tx, 1)))
            return first.process.poll() is not None

        eventually("the first to die in a commit", has_died)
        assert bank.balances() == (100 - len(commits), 100 + len(commits))
        second.kill()
        fails("08006", client.transact, bank.transfer, attempts=1)


def test_a_commit_that_is_pending_goes_with_it_to_the_next(pair, postgres):
    first, second = pair
    first.kill()
    first.start_as(*first.flags, "--die-after-decision=1")
    with (
        unanim.connect([first.address, second.address]) as client,
        psycopg.connect(postgres, autocommit=True) as direct,
    ):
        bank, commits = Bank(client), []
        direct.execute("DROP TABLE IF EXISTS bank; CREATE TABLE bank AS SELECT 1 AS id, 0 AS balance")

        def has_died():
            commits.append(client.transact(lambda tx: [bank.add(tx, it, 1) for it in ("node1", "orders")]))
            assert client.on("orders").query_one("SELECT balance FROM bank")[0] == len(commits)
            return first.process.poll() is not None

        eventually("the first to die in a commit", has_died)
        direct.execute("DROP TABLE bank")
