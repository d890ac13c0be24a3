"""Takes HL7 v2 messages over MLLP, passes them on to Kafka, and acknowledges each once Kafka has it."""

import logging
import socket
import socketserver
import ssl
import threading
from collections import ChainMap, Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import msgspec
from confluent_kafka import KafkaException
from msgspec.structs import replace

from posl.live.mllp import decode, framed, frames
from posl.readers.clinical.chart import Chart
from posl.readers.clinical.hl7 import Feed
from posl.readers.clinical.hl7_identity import Visit
from posl.readers.clinical.hl7_message import UnfitMessage, acknowledgements
from posl.readers.shared.recording import ReadOptions
from posl.readers.shared.signals import CUFF
from posl_agents.kafka.clients import Clients
from posl_agents.kafka.outbox import Outbox, Outgoing
from posl_schemas.errors import PoslError
from posl_schemas.records import Observation

_HANDSHAKE_SECONDS = 10
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.5, 15
_MAX_REASONS = 200
_MAX_VISITS = 10_000
_MAX_CAUSES = 8

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Limits:
    message_bytes: int
    connections: int
    idle_seconds: float


class Publisher:
    """Returns once Kafka has the observations, and raises PoslError if it has not within `patience_seconds`."""

    def __init__(self, clients: Clients, topic: str, patience_seconds: int = 10) -> None:
        self._topic = topic
        self._open = lambda: clients.producer(patience_seconds)
        self._producer = self._open()

    def __call__(self, observations: list[Observation]) -> None:
        outbox = Outbox(self._producer)
        try:
            for observation in observations:
                outbox.send(Outgoing(self._topic, observation.subject_id.encode(), msgspec.json.encode(observation)))
            outbox.cut().check()
        except (KafkaException, SystemError) as error:
            self._producer = self._open()  # After a fatal error, a producer refuses everything.
            raise PoslError(f"Kafka did not take a record: {error}") from None


class Gateway(socketserver.ThreadingTCPServer):
    """A thread serves each connection, a message at a time, which keeps the sender's order."""

    allow_reuse_address = True
    request_queue_size = 128

    def __init__(
        self,
        address: tuple[str, int],
        publish: Callable[[list[Observation]], None],
        options: ReadOptions,
        limits: Limits,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        self.counts: Counter[str] = Counter()
        self._publish, self._options, self._limits, self._tls = publish, options, limits, tls
        self._connections: set[socket.socket] = set()
        self._dialled: set[socket.socket] = set()
        self._diallers: list[threading.Thread] = []
        self._visits: dict[str, Visit | None] = {}  # The one that was heard of longest ago comes first.
        self._closing = threading.Event()
        self._lock = threading.Lock()
        self.address_family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        super().__init__(address, socketserver.BaseRequestHandler)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        with self._lock:
            if len(self._connections) < self._limits.connections:
                self._connections.add(request)
                return True
        self._count(Counter(["connections refused, past --max-connections"]), logging.WARNING)
        return False

    def dial(self, address: tuple[str, int]) -> None:
        """Keep a connection to a monitor that only listens, until the gateway closes."""
        self._diallers.append(dialler := threading.Thread(target=self._keep_dialling, args=(address,)))
        dialler.start()

    def finish_request(self, request: Any, client_address: Any) -> None:
        self._serve(lambda: self._secured(request))

    def shutdown_request(self, request: Any) -> None:
        with self._lock:
            self._connections.discard(request)
        super().shutdown_request(request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        _log.exception("A connection failed")

    def server_close(self) -> None:
        """Stop reading, and wait for the answers that are under way."""
        with self._lock:
            self._closing.set()
            for connection in self._connections | self._dialled:
                with suppress(OSError):
                    connection.shutdown(socket.SHUT_RD)
        super().server_close()
        for dialler in self._diallers:
            dialler.join()

    def _keep_dialling(self, address: tuple[str, int]) -> None:
        monitor, pause = f"{address[0]}:{address[1]}", 0.0
        while not self._closing.wait(pause):
            pause = min(max(2 * pause, _FIRST_PAUSE_SECONDS), _LONGEST_PAUSE_SECONDS)
            try:
                connection = socket.create_connection(address, _HANDSHAKE_SECONDS)
            except OSError as error:
                self._count(Counter([f"failed calls to {monitor}: {error.strerror or error}"]), logging.WARNING)
                continue
            self._count(Counter([f"connections made to {monitor}"]), logging.INFO)
            with connection:
                with self._lock:
                    if self._closing.is_set():
                        return
                    self._dialled.add(connection)
                try:
                    if self._serve(connection.dup):
                        pause = _FIRST_PAUSE_SECONDS
                except Exception:  # Or one bad message would end this monitor's feed for good.
                    self.handle_error(connection, address)
                with self._lock:
                    self._dialled.remove(connection)

    def _serve(self, connect: Callable[[], socket.socket]) -> bool:
        """Answers until the connection ends. Returns whether any message came."""
        heard = answering = False
        try:
            with connect() as connection:
                for frame in frames(connection, self._limits.message_bytes, self._limits.idle_seconds):
                    heard = answering = True
                    if replies := self._answer(frame):
                        connection.settimeout(self._limits.idle_seconds)
                        connection.sendall(replies)
                    answering = False
        except TimeoutError:
            if answering:
                reason = "connections closed as the sender reads no answers (NE in MSH-15 and MSH-16 asks for none)"
                self._count(Counter([reason]), logging.WARNING)
            else:
                self._count(Counter(["connections closed for silence"]), logging.INFO)
        except OSError as error:
            cause = error.reason if isinstance(error, ssl.SSLError) else type(error).__name__
            self._count(Counter([f"connections lost to {cause}"]), logging.WARNING)
        return heard

    def _secured(self, request: socket.socket) -> socket.socket:
        connection = request.dup()  # TLS takes its socket over, and `server_close` still needs the original.
        connection.settimeout(min(_HANDSHAKE_SECONDS, self._limits.idle_seconds))
        return self._tls.wrap_socket(connection, server_side=True) if self._tls else connection

    def _answer(self, frame: bytes) -> bytes:
        message, encoding, doubt = decode(frame)
        if doubt:
            self._count(Counter([f"messages read as {encoding}, since MSH-18 {doubt}"]), logging.WARNING)
        refusal = None
        try:
            if len(frame) > self._limits.message_bytes:
                raise UnfitMessage(207, f"the message has more than {self._limits.message_bytes:,} bytes")
            self._pass_on(message)
        except UnfitMessage as error:
            refusal = error
        except PoslError as error:
            refusal = UnfitMessage(207, f"send it again later: {error}")
        if refusal is None:
            self._count(Counter(["messages accepted"]), logging.INFO)
        else:
            self._count(Counter([f"messages refused: {refusal}"]), logging.WARNING)
        return b"".join(framed(reply.encode(encoding, "replace")) for reply in acknowledgements(message, refusal))

    def _pass_on(self, message: str) -> None:
        chart = Chart(self._options)
        news: dict[str, Visit | None] = {}
        feed = Feed(chart, ChainMap(news, self._visits), datetime.now(UTC))
        with self._lock:
            feed.take(message)
        self._publish(with_causes(list(chart.observations()), feed.unusable, self._options.settings.target))
        self._remember(news)  # Only now, so that a message that has to be sent again means the same.
        self._count(Counter(chart.notes.values()), logging.INFO)
        self._count(Counter({f"left out: {reason}": count for reason, count in chart.ignored.items()}), logging.INFO)

    def _remember(self, visits: dict[str, Visit | None]) -> None:
        with self._lock:
            for subject, visit in visits.items():
                self._visits.pop(subject, None)
                if visit is not None:
                    self._visits[subject] = visit
            while len(self._visits) > _MAX_VISITS:
                del self._visits[next(iter(self._visits))]

    def _count(self, events: Counter[str], level: int) -> None:
        """Logs the first of each kind, the tenth, the hundredth and so on."""
        with self._lock:
            for reason, count in events.items():
                if reason not in self.counts and len(self.counts) >= _MAX_REASONS and level < logging.WARNING:
                    reason = "others"
                before = self.counts[reason]
                self.counts[reason] += count
                if not before or len(str(before + count)) > len(str(before)):
                    _log.log(level, "%s (%d so far)", reason, before + count)


def with_causes(
    observations: list[Observation], unusable: dict[str, list[tuple[datetime, str]]], target: str
) -> list[Observation]:
    """One message's observations, where the last of each subject with no target has a null for what else came.

    From those, `posl status` can name why a bed has no forecasts.
    """

    def remoteness(cause: str) -> tuple[bool, bool, bool]:
        return cause != f"doubtful:{target}", cause != CUFF.get(target), cause.startswith("code:")

    explained = list(observations)
    served = {each.subject_id for each in observations if target in each.values}
    last = {each.subject_id: at for at, each in enumerate(observations)}
    for subject, readings in unusable.items():
        if subject in served:
            continue
        causes = sorted(dict.fromkeys(cause for _, cause in readings), key=remoteness)[:_MAX_CAUSES]
        nulls: dict[str, float | str | None] = dict.fromkeys(causes)
        if (at := last.get(subject)) is None:
            explained.append(Observation(subject, max(time for time, _ in readings), nulls))
        else:
            explained[at] = replace(explained[at], values=explained[at].values | nulls)
    return explained
