"""What a query returns."""

from collections.abc import Iterable, Iterator
from typing import Any, SupportsIndex

from ._values import decode
from .v1 import common_pb2 as common


class Row(tuple[Any, ...]):
    """A tuple whose values can also be had by the names of their columns. `dict(row)` works too."""

    _columns: tuple[str, ...]

    def __getitem__(self, key: SupportsIndex | slice | str) -> Any:
        if not isinstance(key, str):
            return super().__getitem__(key)
        if key not in self._columns:
            raise KeyError(key)
        return super().__getitem__(self._columns.index(key))

    def keys(self) -> tuple[str, ...]:
        """The names of the columns."""
        return self._columns


class Rows(list[Row]):
    """All rows of a result."""

    columns: tuple[str, ...] = ()
    """The names of the columns, also if there is no row."""
    affected: int | None = None
    """How many rows an INSERT, UPDATE, DELETE or MERGE matched."""
    output: tuple[str, ...] = ()
    """The lines that a node's routines wrote with `DBMS_OUTPUT`."""


def each_row(parts: Iterable[common.StatementResult]) -> Iterator[Row]:
    columns: tuple[str, ...] = ()
    for part in parts:
        columns = columns or tuple(part.columns)
        for message in part.rows:
            row = Row(map(decode, message.values))
            row._columns = columns
            yield row


def collect(parts: Iterable[common.StatementResult]) -> Rows:
    # Decoding waits until the statement is over, so that it does not prolong it.
    whole = list(parts)
    rows = Rows(each_row(whole))
    rows.columns = tuple(whole[0].columns)
    rows.affected = whole[-1].affected if whole[-1].HasField("affected") else None
    rows.output = tuple(whole[-1].output)
    return rows
