import os
import signal
import threading
from contextlib import suppress

import psycopg
import pytest
from conftest import PATIENCE, eventually, fails
from psycopg.pq import TransactionStatus

import unanim

DEPOSIT = "UPDATE deposits SET total = total + 10"


@pytest.fixture
def state(client, bank, connect_psycopg):
    """Gives the total in PostgreSQL and the balance on node1, once no branch is prepared."""
    direct = connect_psycopg(autocommit=True)
    direct.execute(
        "DROP TABLE IF EXISTS deposits; CREATE TABLE deposits (total int UNIQUE DEFERRABLE INITIALLY DEFERRED)"
    )
    direct.execute("INSERT INTO deposits VALUES (0)")

    def read():
        eventually("the branches to end", lambda: direct.execute("SELECT FROM pg_prepared_xacts").rowcount == 0)
        return direct.execute("SELECT total FROM deposits FOR UPDATE").fetchone()[0], bank.balances()[0]

    return read


@pytest.fixture
def own(connect_psycopg):
    return connect_psycopg()


def move(tx, bank, connection):
    tx.enlist("orders", connection)
    connection.execute(DEPOSIT)
    bank.add(tx, "node1", -10)


@pytest.mark.parametrize("autocommit", [False, True])
def test_a_connection_shares_the_fate_of_the_rest(client, bank, state, connect_psycopg, autocommit):
    own, notices = connect_psycopg(autocommit=autocommit, prepare_threshold=0), []
    own.add_notice_handler(lambda notice: notices.append(notice.message_primary))
    for commits in [True, False, True]:
        with client.transaction(isolation="serializable") as tx:
            move(tx, bank, own)
            assert own.execute("SHOW transaction_isolation").fetchone() == ("serializable",)
            if commits:
                assert tx.commit() == unanim.Committed(tx.id, "two_phase", ())
            else:
                tx.rollback()
        assert (own.autocommit, own.info.transaction_status) == (autocommit, TransactionStatus.IDLE)
    assert (state(), notices) == ((20, 80), [])


def test_a_connection_in_a_transaction_is_refused_and_left_alone(client, bank, state, own):
    own.execute(DEPOSIT)
    tx = client.transaction()
    bank.add(tx, "node1", -10)
    fails("25001", tx.enlist, "orders", own)
    assert fails("25P02", tx.commit).outcome == "rolled_back"
    own.commit()
    assert state() == (10, 100)


def test_what_cannot_be_enlisted(client, own, connect_psycopg):
    fails("22023", client.transact, lambda tx: tx.enlist("orders", "a string"))
    fails("25006", client.transact, lambda tx: tx.enlist("orders", own), read_only=True)
    elsewhere = connect_psycopg(dbname="template1")
    fails("22023", client.transact, lambda tx: tx.enlist("orders", elsewhere))
    assert (elsewhere.autocommit, elsewhere.info.transaction_status) == (False, TransactionStatus.IDLE)
    own.close()
    assert not fails("08006", client.transact, lambda tx: tx.enlist("orders", own)).retryable


def test_the_connection_cannot_commit_by_itself(client, bank, state, own):
    error = fails("22023", client.transact, lambda tx: (move(tx, bank, own), own.commit()))
    assert isinstance(error.__cause__, psycopg.ProgrammingError)
    assert state() == (0, 100)


@pytest.mark.parametrize("sql", ["SELECT 1 / 0", "ROLLBACK", "INSERT INTO deposits VALUES (10)"])
def test_a_branch_that_cannot_prepare_rolls_all_back(client, bank, state, own, sql):
    tx = client.transaction()
    move(tx, bank, own)
    with suppress(psycopg.Error):
        own.execute(sql)
    with pytest.raises(unanim.Error) as caught:
        tx.commit()
    assert (caught.value.outcome, caught.value.resource) == ("rolled_back", "orders")
    assert (state(), own.info.transaction_status) == ((0, 100), TransactionStatus.IDLE)


def test_a_block_of_psycopg_is_a_savepoint(client, bank, state, own):
    with client.transaction() as tx:
        move(tx, bank, own)
        with suppress(psycopg.errors.DivisionByZero), own.transaction():
            own.execute(DEPOSIT)
            own.execute("SELECT 1 / 0")
    assert state() == (10, 90)


def test_an_error_of_psycopg_becomes_ours(client, own):
    error = fails("22012", client.transact, lambda tx: (tx.enlist("orders", own), own.execute("SELECT 1 / 0")))
    assert (error.resource, error.native_code, error.retryable) == ("orders", "22012", False)


def test_a_serialization_failure_is_retried(client, bank, state, own):
    runs = []

    def work(tx):
        runs.append(tx.enlist("orders", own))
        own.execute("SELECT * FROM deposits")
        if len(runs) == 1:
            client.on("orders").execute(DEPOSIT)
        own.execute(DEPOSIT)

    client.transact(work, isolation="snapshot")
    assert (len(runs), state()) == (2, (20, 100))


def test_a_deadlock_through_the_connection_is_retried(client, bank, state, connect_psycopg, threads):
    both_hold_a_lock, connections = threading.Barrier(2, timeout=PATIENCE), []

    def younger(tx):
        connections.append(own := connect_psycopg())
        tx.enlist("orders", own)
        bank.add(tx, "node1", -10)
        if len(connections) == 1:
            both_hold_a_lock.wait()
        own.execute(DEPOSIT)

    with client.transaction() as older:
        older.on("orders").execute(DEPOSIT)
        loser = threads.submit(client.transact, younger)
        both_hold_a_lock.wait()
        bank.add(older, "node1", -10)
    loser.result()
    assert len(connections) > 1
    assert state() == (20, 80)


def test_a_lost_answer_leaves_the_connection_fit_for_use(wire, bank, state, own):
    with unanim.connect(wire.address, outcome_wait=0) as client:
        tx = client.transaction()
        move(tx, bank, own)
        wire.lose_next("answer")
        fails("08007", tx.commit)
    assert (state(), own.info.transaction_status) == ((10, 90), TransactionStatus.IDLE)


def test_a_dropped_transaction_closes_the_connection(client, bank, state, own):
    move(client.transaction(), bank, own)
    assert own.closed
    assert state() == (0, 100)


def test_a_connection_that_does_not_answer_is_closed(client, bank, state, own, monkeypatch):
    monkeypatch.setattr("unanim._enlist._LEAVE_SECONDS", 0.1)
    tx, backend = client.transaction(), own.info.backend_pid
    move(tx, bank, own)
    os.kill(backend, signal.SIGSTOP)
    try:
        tx.rollback()
    finally:
        os.kill(backend, signal.SIGCONT)
    assert own.closed
    assert state() == (0, 100)
