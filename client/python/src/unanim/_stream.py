"""Many calls over one gRPC stream."""

import itertools
import threading
import time
from contextlib import closing, suppress
from dataclasses import replace
from queue import Empty, SimpleQueue

import grpc

from . import _errors as errors
from ._endpoint import MESSAGE_BYTES_MAX, Endpoint
from ._errors import Error
from .v1.coordinator_pb2 import CallRequest, CallResponse, StatusRequest

_METHOD = "/unanim.v1.CoordinatorService/Call"

# How many parts of a result may be on their way, or waiting to be taken.
_CREDIT = 4


class CallError(Exception):
    """How a call failed. The difference matters for a commit."""

    def __init__(self, error: Error) -> None:
        super().__init__(error)
        # A copy, since one cause can reach many threads, and each gives it a traceback.
        self.error = replace(error)


class NotSent(CallError):
    """The server never saw the request."""


class NoAnswer(CallError):
    """The server may have acted on it."""


class Refused(CallError):
    """The server answered with an error."""


class Stream:
    """The server ties transactions to a stream, so one is never replaced behind a caller's back."""

    def __init__(self, endpoint: Endpoint, deadline: float) -> None:
        self.address = endpoint.address
        self._ids = itertools.count(1)
        # Finalizers send too, at any moment, and this kind of queue is safe for that.
        self._frames: SimpleQueue[bytes | None] = SimpleQueue()
        self._lock = threading.Lock()
        self._waiting: dict[int, SimpleQueue[CallResponse | Error]] = {}
        self._lost: Error | None = None
        self._is_accepted = self._is_used = False
        self._channel = endpoint.channel()
        method: grpc.StreamStreamMultiCallable[bytes, CallResponse]
        method = self._channel.stream_stream(_METHOD, response_deserializer=CallResponse.FromString)
        self._responses = method(iter(self._frames.get, None), metadata=endpoint.metadata)
        self._reader = threading.Thread(target=self._read, name="unanim", daemon=True)
        self._reader.start()
        try:
            # gRPC opens streams lazily, so only an answer shows that the server is there and has let us in.
            with suppress(Refused):
                self.call(CallRequest(status=StatusRequest(brief=True)), deadline)
        except BaseException:
            self.close()
            raise

    @property
    def is_open(self) -> bool:
        return self._lost is None

    def call(self, request: CallRequest, deadline: float | None = None) -> CallResponse:
        """For a call whose answer has no parts."""
        with closing(self.start(request)) as call:
            return call.next(deadline)

    def start(self, request: CallRequest) -> "Call":
        request.id, request.credit = next(self._ids), _CREDIT
        # The server would end the whole stream over it.
        if request.ByteSize() > MESSAGE_BYTES_MAX:
            raise NotSent(Error(errors.LIMIT_EXCEEDED, f"the request is larger than {MESSAGE_BYTES_MAX >> 20} MiB"))
        call, frame = Call(self, request), request.SerializeToString()
        with self._lock:
            if self._lost is not None:
                raise NotSent(self._lost)
            self._is_used = self._is_accepted
            self._waiting[request.id] = call.inbox
            self._frames.put(frame)
        return call

    def post(self, request: CallRequest) -> None:
        """Sends a frame and ignores any answer. It takes no lock, so a finalizer may call it."""
        request.id = request.id or next(self._ids)
        self._frames.put(request.SerializeToString())

    def cancel(self, id: int) -> None:
        if self._waiting.pop(id, None) is not None:
            self.post(CallRequest(id=id, cancel=True))

    def hang_up(self) -> None:
        """Ends the stream after what has been sent, without waiting."""
        self._frames.put(None)

    def close(self) -> None:
        self._responses.cancel()
        self._reader.join()

    def _read(self) -> None:
        code, details = grpc.StatusCode.OK, "the server closed it"
        try:
            for frame in self._responses:
                self._is_accepted = True
                inbox = (self._waiting.get if frame.HasField("part") else self._waiting.pop)(frame.id, None)
                if inbox is not None:
                    inbox.put(frame)
        except grpc.RpcError as failure:
            code, details = failure.code(), failure.details() or failure.code().name
        finally:
            with self._lock:
                self._lost = self._explain(code, details)
            for inbox in self._waiting.copy().values():
                inbox.put(self._lost)
            self.hang_up()
            self._channel.close()

    def _explain(self, code: grpc.StatusCode, details: str) -> Error:
        if code == grpc.StatusCode.UNAUTHENTICATED:
            return Error(errors.NOT_AUTHENTICATED, f"{self.address} refused the connection: {details}")
        if code == grpc.StatusCode.RESOURCE_EXHAUSTED and not self._is_used:
            return Error(errors.LIMIT_EXCEEDED, f"{self.address} refused the connection: {details}")
        if code == grpc.StatusCode.UNIMPLEMENTED:
            details = "it is another kind of server; is a node taken for a coordinator?"
        what = "lost the connection to" if self._is_accepted else "cannot reach"
        return errors.new(errors.UNREACHABLE, f"{what} {self.address}: {details}")


class Call:
    """A call in progress. Closing it before its answer asks the server to stop it."""

    def __init__(self, stream: Stream, request: CallRequest) -> None:
        self.inbox: SimpleQueue[CallResponse | Error] = SimpleQueue()
        self._stream, self._id, self._kind = stream, request.id, request.WhichOneof("request")
        self._owes_credit = False

    def next(self, deadline: float | None = None) -> CallResponse:
        """The next part, or last the answer."""
        if self._owes_credit:
            self._stream.post(CallRequest(id=self._id, credit=1))
        try:
            frame = self.inbox.get(timeout=None if deadline is None else max(0, deadline - time.monotonic()))
        except Empty:
            raise NoAnswer(errors.new(errors.UNREACHABLE, f"{self._stream.address} did not answer in time")) from None
        if isinstance(frame, Error):
            raise NoAnswer(frame)
        if frame.HasField("error"):
            raise Refused(errors.from_message(frame.error))
        self._owes_credit = frame.HasField("part")
        if self._kind != ("execute" if self._owes_credit else frame.WhichOneof("response")):
            raise NoAnswer(Error(errors.PROTOCOL_VIOLATION, "the server answered a different call"))
        return frame

    def close(self) -> None:
        self._stream.cancel(self._id)
