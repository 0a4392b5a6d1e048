"""The statements that can be run on one database."""

import itertools
from collections.abc import Generator
from contextlib import closing

from . import _errors as errors
from ._errors import Error
from ._rows import Row, Rows, collect, each_row
from ._scopes import Alone, Within
from ._values import Parameters


class Resource:
    """One database, from `Transaction.on` or `Client.on`.

    `parameters` are never read as SQL. A sequence fills `$1`, `?` or `:name`, and a mapping fills `:name`.
    """

    def __init__(self, scope: Alone | Within, name: str, owner: object) -> None:
        # A transaction rolls back once nothing refers to it, so this does.
        self._scope, self._name, self._owner = scope, name, owner

    def execute(self, sql: str, parameters: Parameters = ()) -> int:
        """Runs a statement, and returns how many rows it matched or returned."""
        count = 0
        with closing(self._scope.execute(self._name, sql, parameters)) as parts:
            for part in parts:
                count = part.affected if part.HasField("affected") else count + len(part.rows)
        return count

    def query(self, sql: str, parameters: Parameters = ()) -> Rows:
        """Runs a statement, and returns all of its rows at once."""
        with closing(self._scope.execute(self._name, sql, parameters)) as parts:
            return collect(parts)

    def query_one(self, sql: str, parameters: Parameters = ()) -> Row:
        """Runs a query that must return exactly one row. None gives SQLSTATE P0002, and more give P0003."""
        rows = self.query(sql, parameters)
        if not rows:
            raise errors.at(Error(errors.NO_ROW, "the query returned no row"), self._name)
        if len(rows) > 1:
            raise errors.at(Error(errors.TOO_MANY_ROWS, "the query returned more than one row"), self._name)
        return rows[0]

    def stream(self, sql: str, parameters: Parameters = ()) -> Generator[Row, None, None]:
        """Runs a statement, and returns its rows one by one. The server finds them only as fast as they are taken.

        The statement has succeeded only once they are at an end. Closing or dropping the generator while the statement
        still runs cancels it, and its transaction can then only roll back.
        """
        rows = self._stream(sql, parameters)
        # A generator does nothing until it is asked, but the statement must run in the order of the calls.
        next(rows)
        return rows

    def _stream(self, sql: str, parameters: Parameters) -> Generator[Row, None, None]:
        with closing(self._scope.execute(self._name, sql, parameters)) as parts:
            first = next(parts)
            self._scope.hand_out()
            yield Row()
            yield from each_row(itertools.chain([first], parts))

    def __repr__(self) -> str:
        return f"<unanim.Resource {self._name}>"
