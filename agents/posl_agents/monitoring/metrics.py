"""What `/metrics` shows. Labels are bounded, and never hold a subject or a reading."""

import socket
import threading
from bisect import bisect_left
from collections.abc import Callable, Iterator
from http import HTTPStatus
from http.server import ThreadingHTTPServer
from itertools import accumulate
from typing import Literal, get_args

from prometheus_client import REGISTRY, Counter, Gauge, Histogram, MetricsHandler, disable_created_metrics
from prometheus_client.core import HistogramMetricFamily
from prometheus_client.registry import Collector

from posl_agents.monitoring.health import Health
from posl_schemas.errors import PoslError
from posl_schemas.records import Reason, WarningKind

Outcome = Literal["published", "kept", "unjudged", "failed"]
Delivery = Literal["delivered", "stale", "lost", "refused", "failed"]


class Latency(Collector):
    """A histogram that takes a whole batch in one call, which the client library's cannot."""

    _BOUNDS = (0.05, 0.1, 0.25, 0.5, 1.0, 2.0, 5.0, 10.0, 30.0, 60.0, 300.0, 1800.0)

    def __init__(self) -> None:
        self._counts, self._sum = [0] * (len(self._BOUNDS) + 1), 0.0

    def observe(self, seconds: float, count: int) -> None:
        self._counts[bisect_left(self._BOUNDS, seconds)] += count
        self._sum += seconds * count

    def collect(self) -> Iterator[HistogramMetricFamily]:
        buckets = list(zip([*map(str, self._BOUNDS), "+Inf"], accumulate(self._counts), strict=True))
        meaning = "From the broker's receipt of an observation to the sending of its forecast"
        yield HistogramMetricFamily("posl_forecast_latency_seconds", meaning, buckets, self._sum)


disable_created_metrics()
REGISTRY.register(LATENCY := Latency())
MESSAGES = Counter("posl_messages", "Kafka messages processed", ["role"])
OBSERVATIONS = Counter("posl_observations", "Observations given to the learners")
FORECASTS = Counter("posl_forecasts", "Forecast records sent")
WARNINGS = Counter("posl_warnings", "Warnings raised", ["kind"])
FORWARDED = Counter("posl_forwarded", "Messages passed on to their subject's partition")
REJECTS = Counter("posl_rejects", "Inputs sent to the rejects topic", ["reason"])
SALVAGED = Counter("posl_salvaged", "Old observations that were no loss: exact repeats, or for a gap", ["how"])
DARK = Gauge("posl_dark_subjects", "Subjects that have not left, and get no forecast", ["cause"])
LEARNER_FAILURES = Counter("posl_learner_failures", "Fits that failed, so that the learner abstained", ["learner"])
DAMAGED = Counter("posl_damaged", "Stored states and records of candidates that could not be read", ["kind"])
INPUTS_DELETED = Counter("posl_inputs_deleted", "Offsets that Kafka deleted before they were read", ["role"])
RESTORED = Counter("posl_restored_records", "States and checkpoints read back from a changelog", ["topic"])
REPLAYED = Counter("posl_replayed_messages", "Messages read again after a crash, to bring states up to date", ["role"])
SNAPSHOTS = Counter("posl_snapshots", "Times that a partition's changed states were written", ["role"])
UPLOADS = Counter("posl_uploads", "Times that a partition's snapshots were written to its changelog", ["role"])
LAG = Gauge("posl_lag_messages", "Messages that wait in this worker's partitions", ["role"])
PARTITIONS = Gauge("posl_partitions", "Partitions that this worker has restored and owns", ["role"])
SUBJECTS = Gauge("posl_subjects", "States held; the ensembler's are those of the live subjects", ["role"])
STATE_BYTES = Gauge("posl_state_bytes", "Size of the numbers in those states", ["role"])
STORE_BYTES = Gauge("posl_store_bytes", "Size of the role's data folder", ["role"])
RESTORE_SECONDS = Gauge("posl_restore_seconds", "Time that the last taking up of partitions took", ["role"])
COMMIT_SECONDS = Histogram("posl_commit_seconds", "Time that a commit takes", ["role"])
MODEL_AGE = Gauge("posl_model_age_seconds", "Age of the pooled model in use; NaN without one")
MODELS_REFUSED = Counter(
    "posl_models_refused", "Published models that were unreadable, unfit for the settings, or failed"
)
TRAINER_RUNS = Counter("posl_trainer_runs", "Tries at a new pooled model", ["outcome"])
TRAINER_SCORE = Gauge("posl_trainer_score", "Held-out loss over the last value's, at the last try", ["model"])
DRIFT = Gauge("posl_drift", "1 while the pooled model does unusually badly on more subjects than chance explains")
DRIFT_SHARE = Gauge("posl_drift_subjects_ratio", "Share of subjects on which it does so; by chance, a quarter")
TRAINER_RESTARTS = Counter("posl_trainer_restarts", "Times that the trainer's process ended and was started again")
SETTINGS = Gauge("posl_settings_info", "1 for the settings that this worker has", ["settings_id", "threshold"])
DELIVERIES = Counter(
    "posl_deliveries", "Events delivered, stale or lost, and attempts refused or failed", ["receiver", "outcome"]
)
UNDELIVERED = Gauge("posl_undelivered_events", "Events that the receiver has not taken yet", ["receiver"])
UNDELIVERED_SECONDS = Gauge(
    "posl_undelivered_seconds", "How long the oldest has waited, or Kafka has not answered", ["receiver"]
)

# A series that appears only with its first event hides that event from rate().
for _reason in get_args(Reason):
    REJECTS.labels(_reason)
for _warning in get_args(WarningKind):
    WARNINGS.labels(_warning)
for _how in ("resent", "backfilled"):
    SALVAGED.labels(_how)
for _kind in ("state", "candidates"):
    DAMAGED.labels(_kind)
for _outcome in get_args(Outcome):
    TRAINER_RUNS.labels(_outcome)
for _model in ("new", "current"):
    TRAINER_SCORE.labels(_model).set(float("nan"))
MODEL_AGE.set(float("nan"))
DRIFT_SHARE.set(float("nan"))


def start_role(role: str) -> None:
    for metric in MESSAGES, REPLAYED, SNAPSHOTS, UPLOADS, LAG, PARTITIONS, COMMIT_SECONDS:
        metric.labels(role)


def start_delivery(receiver: str, seconds_waited: Callable[[], float]) -> None:
    UNDELIVERED.labels(receiver)
    UNDELIVERED_SECONDS.labels(receiver).set_function(seconds_waited)
    for outcome in get_args(Delivery):
        DELIVERIES.labels(receiver, outcome)


def restored(topic: str) -> float:
    return next(iter(RESTORED.labels(topic).collect())).samples[0].value


def serve(host: str, port: int, health: Health) -> int:
    """Serve the metrics and the probes from a thread. Returns the port, which the system chooses if `port` is 0."""
    probes = {"/healthz": health.why_unhealthy, "/readyz": health.why_unready}

    class Handler(MetricsHandler):
        timeout = 10

        def do_GET(self) -> None:
            if (probe := probes.get(self.path.partition("?")[0])) is None:
                return super().do_GET()
            reasons = probe()
            self.send_response(HTTPStatus.SERVICE_UNAVAILABLE if reasons else HTTPStatus.OK)
            self.send_header("Content-Type", "text/plain; charset=utf-8")
            self.end_headers()
            self.wfile.write("".join(f"{line}\n" for line in reasons or ["ok"]).encode())
            return None

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

    try:
        server = Server((host, port), Handler)
    except (OSError, OverflowError) as error:
        raise PoslError(f"cannot serve metrics on {host}:{port} ({error}): choose another --metrics-port") from None
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return server.server_port
