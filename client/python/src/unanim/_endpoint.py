"""Where a coordinator is, and what it takes to be let in."""

import os
import re
from pathlib import Path

import grpc

from . import _errors as errors
from ._errors import Error

File = str | os.PathLike[str]

MESSAGE_BYTES_MAX = 32 << 20

_ADDRESS = re.compile(r"(?:(?P<scheme>https?)://)?(?P<bare>(?:[\w.-]+|\[[0-9A-Fa-f:.]+\]):(?P<port>[0-9]{1,5}))/?")

_OPTIONS = [
    ("grpc.max_receive_message_length", MESSAGE_BYTES_MAX),
    # Pings find a server that vanished without closing its socket, so that its callers get an answer.
    ("grpc.keepalive_time_ms", 1_000),
    ("grpc.keepalive_timeout_ms", 4_000),
    ("grpc.http2.ping_timeout_ms", 4_000),
    ("grpc.http2.max_pings_without_data", 0),
    # Only we know what may be sent twice.
    ("grpc.enable_retries", 0),
    # A shared pool would make a new channel sit out the backoff of an old one.
    ("grpc.use_local_subchannel_pool", 1),
    # A proxy that is set for the web is not meant for a database.
    ("grpc.enable_http_proxy", 0),
    ("grpc.service_config_disable_resolution", 1),
]


class Endpoint:
    def __init__(self, address: str, token: str | None, ca: File | None, cert: File | None, key: File | None) -> None:
        parts = _ADDRESS.fullmatch(address)
        if parts is None or int(parts["port"]) > 65_535:
            raise Error(errors.INVALID_ARGUMENT, f"{address!r} is not of the form HOST:PORT")
        if token is not None and not (token and token.isascii() and token.isprintable()):
            raise Error(errors.INVALID_ARGUMENT, "a token must be printable ASCII, and not empty")
        if (cert is None) != (key is None):
            raise Error(errors.INVALID_ARGUMENT, "tls_cert and tls_key go together")
        self.address = parts["bare"]
        self.metadata = () if token is None else (("authorization", f"Bearer {token}"),)
        self._tls = None
        if parts["scheme"] == "https" or ca is not None or cert is not None:
            self._tls = grpc.ssl_channel_credentials(_read(ca), _read(key), _read(cert))

    def channel(self) -> grpc.Channel:
        target = f"dns:///{self.address}"
        if self._tls is None:
            return grpc.insecure_channel(target, _OPTIONS)
        return grpc.secure_channel(target, self._tls, _OPTIONS)


def _read(file: File | None) -> bytes | None:
    if file is None:
        return None
    try:
        content = Path(file).read_bytes()
    except OSError as cause:
        raise Error(errors.INVALID_ARGUMENT, f"cannot read {file}: {cause.strerror}") from None
    # An empty authority must not come to mean the public ones.
    if b"-----BEGIN " not in content:
        raise Error(errors.INVALID_ARGUMENT, f"{file} is not in PEM")
    return content
