import os
import pickle
import signal
import subprocess
import sys
import threading

import pytest
from conftest import PATIENCE, eventually, fails

import unanim

MANY = "SELECT n, $1 AS filler FROM generate_series(1, 20000) AS numbers (n)"
FILLER = "x" * 1000


def test_a_block_commits(client, bank):
    with client.transaction() as tx:
        bank.transfer(tx)
        assert client.outcome(tx.id) == "active"
    assert (bank.balances(), client.outcome(tx.id)) == ((90, 110), "committed")
    fails("25P01", bank.transfer, tx)
    assert fails("25P01", tx.commit).outcome is None


def test_an_exception_rolls_back(client, bank):
    tx = client.transaction()
    bank.transfer(tx)
    with pytest.raises(LookupError), tx:
        raise LookupError
    assert (bank.balances(), client.outcome(tx.id)) == ((100, 100), "rolled_back")


def test_ending_by_hand(client, bank):
    with client.transaction() as tx:
        bank.transfer(tx)
        tx.rollback()
    for nodes, protocol in [([], "read_only"), (["node1"], "one_phase"), (["node1", "node2"], "two_phase")]:
        with client.transaction() as tx:
            for node in nodes:
                bank.add(tx, node, 1)
            assert tx.commit() == unanim.Committed(tx.id, protocol, ())
    assert bank.balances() == (102, 101)


def test_a_dropped_transaction_rolls_back(client, bank):
    bank.transfer(client.transaction())
    assert bank.balances() == (100, 100)


def test_a_dropped_client_leaves_no_thread(server):
    before = set(threading.enumerate())
    assert unanim.connect(server.address).on("node1").query_one("SELECT 1") == (1,)
    eventually("its threads to end", lambda: set(threading.enumerate()) <= before)


@pytest.mark.parametrize(
    ("sqlstate", "sql", "parameters"),
    [
        ("23514", "UPDATE bank SET balance = -1", ()),
        ("22023", "SELECT $1", (object(),)),
        ("22023", "SELECT $1", "a"),
        ("22023", "SELECT $1", ("\ud800",)),
        ("54000", "SELECT $1", (bytes(32 << 20),)),
        ("54000", "SELECT $1", (None,) * 65_536),
    ],
    ids=["refused", "no type", "no sequence", "no text", "too large", "too many"],
)
def test_only_a_savepoint_takes_back_a_failure(client, bank, sqlstate, sql, parameters):
    tx = client.transaction()
    bank.transfer(tx)
    fails(sqlstate, tx.on("node1").execute, sql, parameters)
    fails("25P02", bank.transfer, tx)
    assert fails("25P02", tx.commit).outcome == "rolled_back"
    with client.transaction() as tx:
        bank.transfer(tx, 1)
        tx.savepoint("before")
        bank.transfer(tx)
        fails(sqlstate, tx.on("node1").execute, sql, parameters)
        tx.rollback_to("before")
        tx.release("before")
    assert bank.balances() == (99, 101)


def test_an_error_has_its_facts(client):
    error = fails("22012", client.on("orders").query, "SELECT 1 / 0")
    assert (error.resource, error.native_code, error.retryable) == ("orders", "22012", False)
    assert str(error) == f"{error.message} (SQLSTATE 22012)"
    assert vars(pickle.loads(pickle.dumps(error))) == vars(error)


def test_an_error_has_its_position(client):
    assert fails("42703", client.on("orders").query, "SELECT 'é', nothing").position == 13


def test_options(client, bank):
    fails("22023", client.transaction, isolation="strict")
    fails("25006", client.transact, bank.transfer, read_only=True)
    with client.transaction(isolation="repeatable_read") as tx:
        assert tx.on("orders").query_one("SHOW transaction_isolation") == ("repeatable read",)
    with client.transaction(consistent_snapshot=True, traceparent=f"00-{'1' * 32}-{'2' * 16}-01") as tx:
        bank.add(client, "node1", 1)
        assert tx.on("node1").query_one("SELECT balance FROM bank") == (100,)


def test_a_large_result_comes_whole(client):
    rows = client.on("node1").query(MANY, (FILLER,))
    assert [row["n"] for row in rows] == list(range(1, 20_001))
    assert client.on("node1").execute(MANY, (FILLER,)) == 20_000


def test_a_stream_holds_up_only_its_own_transaction(client, bank):
    with client.transaction() as tx:
        rows = tx.on("node1").stream(MANY, (FILLER,))
        fails("55000", bank.transfer, tx)
        assert bank.balances() == (100, 100)
        assert sum(1 for _ in rows) == 20_000
        bank.transfer(tx)
    assert bank.balances() == (90, 110)


@pytest.mark.parametrize("is_closed", [False, True])
def test_a_stream_that_is_left_unfinished_prevents_the_commit(client, bank, is_closed):
    tx = client.transaction()
    bank.transfer(tx)
    rows = tx.on("node1").stream(MANY, (FILLER,))
    assert next(rows)["n"] == 1
    if is_closed:
        rows.close()
    assert fails("25P02", tx.commit).outcome == "rolled_back"
    assert bank.balances() == (100, 100)


def test_threads_share_a_client_and_a_transaction(client, bank, threads):
    list(threads.map(lambda _: client.transact(lambda tx: bank.transfer(tx, 1)), range(40)))
    with client.transaction() as tx:
        list(threads.map(lambda _: bank.transfer(tx, 1), range(40)))
    assert bank.balances() == (20, 180)


@pytest.mark.parametrize("is_alone", [False, True])
def test_an_interrupt_cancels_the_statement(client, bank, threads, connect_psycopg, is_alone):
    direct = connect_psycopg(autocommit=True)

    def is_sleeping():
        return direct.execute("SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep'").rowcount > 0

    def interrupt():
        eventually("the statement to run", is_sleeping)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    # A process that a script has put in the background starts with this signal ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    tx = client.transaction()
    bank.transfer(tx)
    threads.submit(interrupt)
    with pytest.raises(KeyboardInterrupt):
        (client if is_alone else tx).on("orders").execute("SELECT pg_sleep(600)")
    eventually("the statement to stop", lambda: not is_sleeping())
    if is_alone:
        tx.rollback()
    else:
        assert fails("25P02", tx.commit).outcome == "rolled_back"
    assert bank.balances() == (100, 100)


@pytest.mark.parametrize("is_killed", [False, True])
def test_a_process_that_ends_frees_its_locks(server, client, bank, is_killed):
    program = f"""
import sys, unanim
tx = unanim.connect({server.address!r}).transaction()
tx.on("node1").execute("UPDATE bank SET balance = 0")
assert "psycopg" not in sys.modules
print(tx.id, flush=True)
sys.stdin.read()
"""
    with subprocess.Popen([sys.executable, "-c", program], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
        id = child.stdout.readline().decode().strip()
        fails("55P03", client.on("node1").query, "SELECT * FROM bank FOR UPDATE NOWAIT")
        (child.kill if is_killed else child.stdin.close)()
        assert child.wait(PATIENCE) == (-signal.SIGKILL if is_killed else os.EX_OK)
    assert (bank.balances(), client.outcome(id)) == ((100, 100), "rolled_back")


def test_closing_rolls_back(server, bank):
    with unanim.connect(server.address) as other:
        tx = other.transaction()
        bank.transfer(tx)
    assert bank.balances() == (100, 100)
    assert fails("08006", tx.commit).outcome == "rolled_back"
    assert not fails("55000", other.transaction).retryable
