import threading
import uuid

import pytest
from conftest import PATIENCE, Bank, fails

import unanim


def test_the_loser_of_a_deadlock_runs_again(client, bank, threads):
    both_hold_a_lock, runs = threading.Barrier(2, timeout=PATIENCE), []

    def move(source, target, amount):
        def work(tx):
            runs.append(source)
            bank.add(tx, source, -amount)
            if runs.count(source) == 1:
                both_hold_a_lock.wait()
            bank.add(tx, target, amount)
            return amount

        return threads.submit(client.transact, work)

    moves = [move("node1", "node2", 10), move("node2", "node1", 1)]
    assert [it.result() for it in moves] == [10, 1]
    assert len(runs) > 2
    assert bank.balances() == (91, 109)


def test_only_retryable_errors_are_retried_and_not_for_ever(client, bank):
    def run(sqlstate, sql):
        runs = []
        fails(sqlstate, client.transact, lambda tx: (runs.append(tx.id), tx.on("node1").execute(sql)), attempts=3)
        return len(set(runs))

    assert run("23514", "UPDATE bank SET balance = -1") == 1
    with client.transaction() as holder:
        bank.transfer(holder)
        assert run("55P03", "SELECT * FROM bank FOR UPDATE NOWAIT") == 3


def test_work_cannot_end_its_transaction_or_be_put_off(client, bank):
    async def later(tx):
        bank.transfer(tx)

    fails("2D000", client.transact, lambda tx: (bank.transfer(tx), tx.commit()))
    fails("22023", client.transact, later)
    assert bank.balances() == (100, 100)


def test_a_key_commits_once(client, bank):
    key = str(uuid.uuid4())
    fails("22023", client.transact, bank.transfer, idempotency_key="")
    fails("23514", client.transact, lambda tx: bank.transfer(tx, 101), idempotency_key=key)
    assert client.committed_with_key(key) is None
    first = client.transact(lambda tx: bank.transfer(tx) or tx.id, idempotency_key=key)
    assert client.transact(bank.transfer, idempotency_key=key) == unanim.Repeated(first)
    assert (client.committed_with_key(key), bank.balances()) == (first, (90, 110))


@pytest.mark.parametrize("amount", [10, 100], ids=["reaches its commit", "fails because of the first"])
def test_a_repeat_that_is_overtaken_says_so(client, bank, amount):
    key = str(uuid.uuid4())

    def overtaken(tx):
        client.transact(bank.transfer, idempotency_key=key)
        bank.transfer(tx, amount)

    assert client.transact(overtaken, idempotency_key=key) == unanim.Repeated(client.committed_with_key(key))
    assert bank.balances() == (90, 110)


def test_an_id_from_elsewhere_is_unknown(client):
    assert client.outcome(str(uuid.uuid4())) == "unknown"


@pytest.mark.parametrize(("lost", "outcomes"), [("answer", ["committed"]), ("request", ["rolled_back", "committed"])])
def test_a_lost_commit_is_settled(wire, bank, lost, outcomes):
    runs = []

    def work(tx):
        runs.append(tx.id)
        bank.transfer(tx)
        if len(runs) == 1:
            wire.lose_next(lost)

    with unanim.connect(wire.address) as client:
        client.transact(work)
        assert [client.outcome(id) for id in runs] == outcomes
    assert bank.balances() == (90, 110)


def test_work_is_not_run_again_on_a_guess(wire, bank):
    runs = []

    def work(tx):
        runs.append(tx.id)
        bank.transfer(tx)
        wire.is_down = True
        wire.lose_next("answer")

    with unanim.connect(wire.address, outcome_wait=0.2) as client:
        error = fails("08007", client.transact, work)
        assert (error.outcome, error.retryable, len(runs)) == ("unknown", False, 1)
        assert runs[0] in error.message
        wire.is_down = False
        assert client.outcome(runs[0]) == "committed"


def test_a_lone_write_with_no_answer_is_unknown(wire, bank):
    with unanim.connect(wire.address) as client:
        wire.lose_next("answer")
        error = fails("08007", bank.add, client, "node1", 1)
        assert (error.outcome, error.retryable) == ("unknown", False)
        assert client.on("node1").query_one("SELECT balance FROM bank") == (101,)
        wire.lose_next("answer")
        assert fails("08006", client.on("node1").query, " select 1").retryable


def test_a_transaction_does_not_move_to_a_new_stream(wire, bank):
    with unanim.connect(wire.address) as client:
        tx = client.transaction()
        wire.lose_next("request")
        fails("08006", client.resources)
        assert "node1" in client.resources()
        assert fails("08006", bank.transfer, tx).retryable
        error = fails("25P02", tx.commit)
        assert (error.outcome, error.retryable) == ("rolled_back", True)
    assert bank.balances() == (100, 100)


def test_a_commit_outlives_its_coordinator(own_server, threads):
    own_server.start("--die-after-decision", "1")
    with unanim.connect(own_server.address, outcome_wait=PATIENCE) as client:
        bank, runs = Bank(client), []
        committing = threads.submit(client.transact, lambda tx: runs.append(bank.transfer(tx)))
        own_server.process.wait(PATIENCE)
        own_server.start()
        committing.result()
        assert (len(runs), bank.balances()) == (1, (90, 110))
