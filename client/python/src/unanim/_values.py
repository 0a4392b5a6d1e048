"""SQL values to and from Python's."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal
from typing import Any
from uuid import UUID

from . import _errors as errors
from ._errors import Error
from .v1 import common_pb2 as common

Parameters = Sequence[object] | Mapping[str, object]

_PARAMETERS_MAX = 65_535
# The servers take no more, and writing out a large exponent would take any amount of memory.
_DIGITS_MAX = 20_000

_EPOCH = datetime(1970, 1, 1)
_EPOCH_UTC = _EPOCH.replace(tzinfo=timezone.utc)
_MICROSECOND = timedelta(microseconds=1)
_DAY = 86_400_000_000
_FOUR_CENTURIES = 146_097 * _DAY


@dataclass(frozen=True)
class Interval:
    """A span of time that a `timedelta` cannot hold, since months differ in length."""

    months: int = 0
    days: int = 0
    microseconds: int = 0


def statement(sql: str, parameters: Parameters) -> common.Statement:
    if isinstance(parameters, str | bytes | bytearray) or not isinstance(parameters, Sequence | Mapping):
        raise Error(errors.INVALID_ARGUMENT, "the parameters must be a sequence or a mapping; write (value,) for one")
    # The server would end the whole stream over it.
    if len(parameters) > _PARAMETERS_MAX:
        raise Error(errors.LIMIT_EXCEEDED, f"a statement has more than {_PARAMETERS_MAX:,} parameters")
    names, values = (list(parameters), parameters.values()) if isinstance(parameters, Mapping) else ([], parameters)
    try:
        return common.Statement(sql=sql, parameters=[_encode(value) for value in values], parameter_names=names)
    except (TypeError, ValueError) as cause:
        raise Error(errors.INVALID_ARGUMENT, f"cannot send the statement: {cause}") from None


def _encode(value: object) -> common.Value:
    # A bool is also an int, and a datetime also a date, so the order matters.
    match value:
        case None:
            return common.Value()
        case bool():
            return common.Value(boolean=value)
        case int() if -(2**63) <= value < 2**63:
            return common.Value(integer=value)
        case int() if 0 <= value < 2**64:
            return common.Value(unsigned=value)
        case str():
            return common.Value(text=value)
        case float():
            return common.Value(double=value)
        case int() | Decimal():
            return _encode_decimal(Decimal(value))
        case bytes() | bytearray() | memoryview():
            return common.Value(bytes=bytes(value))
        case datetime() if value.utcoffset() is None:
            return common.Value(timestamp=(value - _EPOCH) // _MICROSECOND)
        case datetime():
            return common.Value(timestamp_tz=(value - _EPOCH_UTC) // _MICROSECOND)
        case date():
            return common.Value(date=(value - _EPOCH.date()).days)
        case time():
            return common.Value(text=value.isoformat())
        case timedelta():
            # Python keeps minus a second as minus a day plus 86,399 seconds, which differs where clocks change.
            days, rest = divmod(abs(value // _MICROSECOND), _DAY)
            sign = -1 if value.days < 0 else 1
            return _encode(Interval(0, sign * days, sign * rest))
        case Interval(months, days, microseconds):
            return common.Value(interval=common.Interval(months=months, days=days, microseconds=microseconds))
        case UUID():
            return common.Value(uuid=value.bytes)
        case dict() | list():
            return common.Value(text=json.dumps(value, allow_nan=False))
    raise TypeError(f"no SQL type stands for {type(value).__name__}")


def _encode_decimal(value: Decimal) -> common.Value:
    if not value.is_finite():
        return common.Value(text=str(value))
    if abs(value.adjusted()) > _DIGITS_MAX:
        raise ValueError(f"a number has more than {_DIGITS_MAX:,} digits")
    return common.Value(decimal=format(value, "f"))


def decode(value: common.Value) -> Any:
    kind = value.WhichOneof("kind")
    if kind is None:
        return None
    content = getattr(value, kind)
    return _DECODERS[kind](content) if kind in _DECODERS else content


def _date(days: int) -> date | str:
    try:
        return _EPOCH.date() + timedelta(days)
    except OverflowError:
        return _distant(days * _DAY, "-%m-%d")


def _timestamp(microseconds: int, epoch: datetime) -> datetime | str:
    try:
        return epoch + microseconds * _MICROSECOND
    except OverflowError:
        return _distant(microseconds, "-%m-%d %H:%M:%S.%f" + ("+00" if epoch.tzinfo else ""))


def _distant(microseconds: int, after_year: str) -> str:
    """PostgreSQL's text for a moment outside Python's years. The calendar repeats every 400 years."""
    cycles, rest = divmod(microseconds, _FOUR_CENTURIES)
    moment = _EPOCH + rest * _MICROSECOND
    year, tail = moment.year + 400 * cycles, moment.strftime(after_year)
    return f"{year}{tail}" if year > 0 else f"{1 - year:04}{tail} BC"


def _interval(span: common.Interval) -> timedelta | Interval:
    if span.months or abs(span.days + span.microseconds // _DAY) > timedelta.max.days:
        return Interval(span.months, span.days, span.microseconds)
    return timedelta(days=span.days, microseconds=span.microseconds)


_DECODERS: dict[str, Callable[[Any], object]] = {
    "decimal": Decimal,
    "date": _date,
    "timestamp": lambda microseconds: _timestamp(microseconds, _EPOCH),
    "timestamp_tz": lambda microseconds: _timestamp(microseconds, _EPOCH_UTC),
    "interval": _interval,
    "uuid": lambda content: UUID(bytes=content),
}
