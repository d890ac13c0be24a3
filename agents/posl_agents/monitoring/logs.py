"""The worker's log. Short of the level `debug`, it holds no text that could quote a subject or a reading."""

import json
import logging
import os
import re
import sys
import threading
import traceback
import warnings
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

from aiokafka.errors import KafkaError
from confluent_kafka import KafkaException

from posl_schemas.errors import Caveat, PoslError

LEVEL_VARIABLE = "POSL_LOG_LEVEL"
FORMAT_VARIABLE = "POSL_LOG_FORMAT"

_QUIET_SECONDS, _OUTAGE_QUIET_SECONDS = 10, 300
_OF_A_CONNECTION = re.compile(
    r"^FAIL |^REQTMOUT |ConnectionError|NodeNotReady|RequestTimedOut|"
    r"Unable (to update metadata|connect)|coordinator dead"
)
_WITHHELD = "(text withheld; --log-level debug shows it)"
_PACKAGES = ("posl", "posl_agents", "posl_models", "posl_schemas")
_FAUST = "posl_agents.runtime.faust_internals"  # Faust logs under the name of the module that subclasses it.
# These speak of connections, offsets and files, never of what a record holds.
_DISCREET_LOGGERS = (*_PACKAGES, "aiokafka")
_DISCREET_ERRORS = (PoslError, KafkaException, KafkaError, OSError, ImportError, MemoryError)

_log = logging.getLogger(__name__)


def start_logging(level: str | None = None, form: str | None = None) -> None:
    """Take over logging, warnings and uncaught errors. A child process that gives no arguments gets its parent's."""
    form = os.environ[FORMAT_VARIABLE] = form or os.environ.get(FORMAT_VARIABLE) or "text"
    level = os.environ[LEVEL_VARIABLE] = level or os.environ.get(LEVEL_VARIABLE) or "info"
    debugging = _is_debugging()
    handler = logging.StreamHandler()
    wording = logging.Formatter if debugging else _Discreet
    handler.setFormatter(_Json(wording()) if form == "json" else wording("%(asctime)s %(levelname)s %(message)s"))
    if not debugging:
        handler.addFilter(_Outage())
    handler.addFilter(Unrepeated(lambda record: record.name.startswith("aiokafka") and record.levelno >= logging.ERROR))
    handler.addFilter(lambda record: "keepalive" not in record.funcName)  # `Health` watches for stalls, and says which.
    # Libraries never get DEBUG, at which aiokafka prints its requests, the login among them.
    libraries = logging.INFO if debugging else logging.ERROR
    logging.basicConfig(handlers=[handler], level=libraries, force=True)
    for package in "posl_agents", "posl_models":
        logging.getLogger(package).setLevel(level.upper())
    logging.getLogger(_FAUST).setLevel(libraries)
    # A new cluster answers so until it has made its offsets topic, and the client tries again.
    logging.getLogger("aiokafka.consumer.group_coordinator").addFilter(
        lambda record: "GroupCoordinatorNotAvailable" not in record.getMessage()
    )
    sys.excepthook = lambda _kind, error, _trace: _log_uncaught(error)
    threading.excepthook = lambda event: _log_uncaught(event.exc_value)
    sys.unraisablehook = lambda event: _log_uncaught(event.exc_value)
    warnings.showwarning = _log_warning


def _log_uncaught(error: BaseException | None) -> None:
    _log.error("Uncaught: %s", error, exc_info=None if isinstance(error, PoslError) else error)


def _log_warning(
    message: Warning | str,
    category: type[Warning],
    filename: str,
    lineno: int,
    file: object = None,
    line: object = None,
) -> None:
    if category is Caveat:
        _log.warning("Note: %s.", message)
        return
    _log.warning("%s at %s:%d: %s", category.__name__, filename, lineno, message if _is_debugging() else _WITHHELD)


def _is_debugging() -> bool:
    return os.environ.get(LEVEL_VARIABLE) == "debug"


class Unrepeated(logging.Filter):
    """Without a broker, the Kafka clients say the same up to a hundred times a second."""

    def __init__(self, applies: Callable[[logging.LogRecord], bool]) -> None:
        self._applies = applies
        self._quiet_until: dict[tuple[str, int], float] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if not self._applies(record):
            return True
        place = record.pathname, record.lineno
        if record.created < self._quiet_until.get(place, 0):
            return False
        self._quiet_until[place] = record.created + _QUIET_SECONDS
        return True


class _Outage(logging.Filter):
    """Dozens of clients each report a lost connection in several ways. One line in five minutes speaks for all."""

    def __init__(self) -> None:
        self._quiet_until = 0.0

    def filter(self, record: logging.LogRecord) -> bool:
        if not (record.name.startswith(("aiokafka", "posl.kafka")) and _OF_A_CONNECTION.search(record.getMessage())):
            return True
        if record.created < self._quiet_until:
            return False
        self._quiet_until = record.created + _OUTAGE_QUIET_SECONDS
        record.levelno, record.levelname = logging.WARNING, "WARNING"
        record.msg = (
            f"A connection to Kafka failed, and is tried again (--log-level debug shows each try): {record.msg}"
        )
        return True


class _Discreet(logging.Formatter):
    """Keeps where a thing happened and its kind. `KeyError('bed-7')` shows why the text has to go."""

    def format(self, record: logging.LogRecord) -> str:
        record = logging.makeLogRecord(record.__dict__ | {"exc_text": None})
        ours = Path(record.pathname).parent.name in _PACKAGES
        if record.name.partition(".")[0] not in _DISCREET_LOGGERS or (record.name == _FAUST and not ours):
            record.msg, record.args = f"{record.name}, at {record.filename}:{record.lineno} {_WITHHELD}", None
        elif isinstance(record.args, tuple):
            record.args = tuple(describe(arg) if isinstance(arg, BaseException) else arg for arg in record.args)
        record.msg = describe(record.msg) if isinstance(record.msg, BaseException) else record.msg
        error, record.exc_info = record.exc_info[1] if record.exc_info else None, None
        return "\n".join([super().format(record), *_tracebacks(error)])


class _Json(logging.Formatter):
    """One object a line. The message, with any traceback, is as `wording` gives it."""

    def __init__(self, wording: logging.Formatter) -> None:
        self._wording = wording

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level, message = record.levelname.lower(), self._wording.format(record)
        return json.dumps({"time": time, "level": level, "logger": record.name, "message": message})


def describe(error: BaseException | None) -> str:
    """An error in words that are safe to log."""
    if not isinstance(error, PoslError):
        is_shown = _is_debugging() or isinstance(error, _DISCREET_ERRORS)
        return f"{type(error).__name__}: {error if is_shown else _WITHHELD}"
    cause = error.__cause__  # Ours may quote a learner's.
    return str(error).replace(str(cause), describe(cause)) if cause and str(cause) else str(error)


def _tracebacks(error: BaseException | None) -> list[str]:
    chain: list[BaseException] = []
    while error is not None and error not in chain:
        chain.append(error)
        error = error.__cause__ or (None if error.__suppress_context__ else error.__context__)
    return [
        f"Traceback (most recent call last):\n{''.join(traceback.format_tb(link.__traceback__))}{describe(link)}"
        for link in reversed(chain)
    ]
