from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal
from uuid import uuid4

import pytest
from conftest import fails

from unanim import Interval

VALUES = [
    ("TEXT", None),
    ("BOOLEAN", False),
    ("BIGINT", 0),
    ("BIGINT", -(2**63)),
    ("BIGINT", 2**63 - 1),
    ("NUMERIC", Decimal("-12.50")),
    ("REAL", 0.5),
    ("DOUBLE PRECISION", 0.1),
    ("DOUBLE PRECISION", float("inf")),
    ("TEXT", ""),
    ("TEXT", "it's 5 € 🙂"),
    ("BYTEA", b"\x00\xff"),
    ("DATE", date.min),
    ("DATE", date.max),
    ("TIMESTAMP", datetime.max),
    ("TIMESTAMP", datetime(1969, 12, 31, 23, 59, 59, 1)),
    ("TIMESTAMPTZ", datetime(2024, 2, 29, 1, 2, 3, 4, timezone.utc)),
    ("INTERVAL", timedelta(days=3, microseconds=1)),
    ("INTERVAL", timedelta(seconds=-1)),
    ("INTERVAL", Interval(months=14, days=-2, microseconds=3)),
    ("UUID", uuid4()),
]


@pytest.mark.parametrize("resource", ["node1", "orders"])
def test_values_come_back_as_they_went(client, resource):
    for type, value in VALUES:
        assert repr(client.on(resource).query_one(f"SELECT CAST($1 AS {type})", (value,))[0]) == repr(value)


def test_values_that_come_back_otherwise(client):
    for type, sent, received in [
        ("numeric", 2**64 - 1, Decimal(2**64 - 1)),
        ("numeric", -(10**30), Decimal(-(10**30))),
        ("numeric", Decimal("1E+3"), Decimal(1000)),
        ("numeric", Decimal("NaN"), "NaN"),
        ("bytea", bytearray(b"a"), b"a"),
        ("time", time(1, 2, 3), "01:02:03"),
        ("jsonb", {"a": [1, None]}, '{"a": [1, null]}'),
        ("timestamptz", datetime(2024, 1, 1, 2, tzinfo=timezone(timedelta(hours=2))), utc(2024, 1, 1)),
        ("text", timedelta(seconds=-1), "-00:00:01"),
        ("interval", "2000000000 days", Interval(days=2_000_000_000)),
        ("date", "12345-02-28", "12345-02-28"),
        ("date", "0044-03-15 BC", "0044-03-15 BC"),
        ("timestamptz", "10000-01-01 01:02:03+00", "10000-01-01 01:02:03.000000+00"),
    ]:
        assert repr(client.on("orders").query_one(f"SELECT $1::{type}", (sent,))[0]) == repr(received)
    fails("22023", client.on("orders").query, "SELECT $1", (Decimal("1E+999999999"),))


def utc(*parts):
    return datetime(*parts, tzinfo=timezone.utc)


def test_rows(client, bank):
    node = client.on("node1")
    row = node.query_one("SELECT :a AS a, :b AS b", {"b": "two", "a": 1})
    assert (row, row["b"], row[-1], row[:1], dict(row)) == ((1, "two"), "two", "two", (1,), {"a": 1, "b": "two"})
    with pytest.raises(KeyError):
        row["c"]
    none = node.query("SELECT * FROM bank WHERE id = ?", [2])
    assert (none, none.columns, none.affected) == ([], ("id", "balance"), None)
    assert node.query("INSERT INTO bank VALUES (2, 0)").affected == 1
    assert node.query("BEGIN DBMS_OUTPUT.PUT_LINE(?); END;", ["a"]).output == ("a",)
    assert node.execute("UPDATE bank SET balance = 1") == 2
    assert list(node.stream("SELECT id FROM bank ORDER BY id")) == [(1,), (2,)]
    assert fails("P0002", node.query_one, "SELECT * FROM bank WHERE id = 3").resource == "node1"
    fails("P0003", node.query_one, "SELECT * FROM bank")
