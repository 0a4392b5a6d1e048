"""The client of unanim: one transaction over several databases, which commits on all of them or on none.

with unanim.connect("127.0.0.1:7400") as client, client.transaction() as tx:
    tx.on("east").execute("UPDATE accounts SET balance = balance - $1 WHERE id = $2", (10, 1))
    tx.on("west").execute("UPDATE accounts SET balance = balance + $1 WHERE id = $2", (10, 7))
"""

from ._client import Client, Isolation, connect
from ._errors import Error, Outcome
from ._outcomes import Committed, Repeated
from ._resource import Resource
from ._rows import Row, Rows
from ._transaction import Transaction
from ._values import Interval

__all__ = [
    "Client",
    "Committed",
    "Error",
    "Interval",
    "Isolation",
    "Outcome",
    "Repeated",
    "Resource",
    "Row",
    "Rows",
    "Transaction",
    "connect",
]
