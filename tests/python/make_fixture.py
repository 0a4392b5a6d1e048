"""Writes the folders of a cluster that was killed with branches in doubt: make_fixture.py FILE.tar.gz"""

import json
import signal
import sys
import tarfile
import tempfile
from contextlib import suppress
from pathlib import Path

import grpc

from harness import Api, Bank, Bed

SCHEMA = """
    CREATE TABLE things (id SERIAL PRIMARY KEY, name TEXT UNIQUE, price NUMERIC(9, 2) CHECK (price > 0), day DATE,
                         parent INT REFERENCES things, data BYTEA, ratio DOUBLE PRECISION, flag BOOLEAN);
    CREATE VIEW shown AS SELECT * FROM things;
    INSERT INTO things (name, price, day, data) VALUES ('stored é', 1.50, '2026-01-31', '\\x00ff');
    CHECKPOINT;
    INSERT INTO things (name, parent, ratio, flag) VALUES ('with the log', 1, 0.25, true);
"""


def make(bed):
    bank = Bank(bed).open()
    api = Api(bank.coordinator)
    bank.east.sql(SCHEMA)
    outcomes = {bank.transfer(): "committed"}
    keyed = api.call("Begin", {"idempotency_key": "kept"})["token"]
    api.execute(keyed, "west", "UPDATE acct SET bal = bal WHERE id = 2")
    api.call("Commit", {"token": keyed})
    outside = "XA START 'outside'; INSERT INTO things (name) VALUES ('xa'); XA END 'outside'; XA PREPARE 'outside'"
    bank.east.sql(outside)
    rows = bank.east.sql("SELECT * FROM shown WHERE id IN (1, 2) ORDER BY id")["rows"]

    # One transaction gets a vote and no decision, and another its decision and no phase two.
    identity = bank.coordinator.json("status")["identity"]
    bank.coordinator.stop()
    api = Api(bank.coordinator.start("--die-after-decision", 1))
    undecided, decided = api.call("Begin"), api.call("Begin")
    api.execute(undecided["token"], "east", "UPDATE acct SET bal = 0 WHERE id = 2")
    gtrid = (identity + undecided["transaction"]).replace("-", "")
    xid = {"format_id": 1970168174, "gtrid": gtrid.encode(), "bqual": b"east"}
    Api(bank.east).call("XaPrepare", {"xid": xid, "end": True})
    for node, amount in [("east", -10), ("west", 10)]:
        api.execute(decided["token"], node, f"UPDATE acct SET bal = bal + {amount} WHERE id = 1")
    with suppress(grpc.RpcError):
        api.call("Commit", {"token": decided["token"]})
    assert bank.coordinator.process.wait() == -signal.SIGKILL
    outcomes |= {undecided["transaction"]: "rolled_back", decided["transaction"]: "committed"}
    return {"outcomes": outcomes, "rows": rows}


def anonymous(entry):
    entry.uid, entry.gid, entry.uname, entry.gname = 0, 0, "", ""
    return entry


with tempfile.TemporaryDirectory() as folder:
    bed = Bed(Path(folder))
    try:
        (bed.folder / "facts.json").write_text(json.dumps(make(bed)))
    finally:
        bed.close()
    with tarfile.open(sys.argv[1], "x:gz") as archive:
        for name in ("facts.json", "coordinator", "east", "west"):
            archive.add(bed.folder / name, name, filter=anonymous)
