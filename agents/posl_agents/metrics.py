"""What `/metrics` shows. Labels are bounded, and never hold a subject or a reading."""

import socket
import threading
from http import HTTPStatus
from http.server import ThreadingHTTPServer
from typing import Literal, get_args

from prometheus_client import Counter, Gauge, Histogram, MetricsHandler

from posl_agents.health import Health
from posl_schemas.errors import PoslError
from posl_schemas.records import Reason

Outcome = Literal["published", "kept", "unjudged", "failed"]

MESSAGES = Counter("posl_messages", "Kafka messages processed", ["role"])
OBSERVATIONS = Counter("posl_observations", "Observations given to the learners")
FORECASTS = Counter("posl_forecasts", "Forecast records sent")
FORWARDED = Counter("posl_forwarded", "Messages passed on to their subject's partition")
REJECTS = Counter("posl_rejects", "Inputs sent to the rejects topic", ["reason"])
LEARNER_FAILURES = Counter("posl_learner_failures", "Fits that failed, so that the learner abstained", ["learner"])
DAMAGED = Counter("posl_damaged", "Stored states and records of candidates that could not be read", ["kind"])
INPUTS_DELETED = Counter("posl_inputs_deleted", "Offsets that Kafka deleted before they were read", ["role"])
RESTORED = Counter("posl_restored_records", "States and checkpoints read back from a changelog", ["topic"])
REPLAYED = Counter("posl_replayed_messages", "Messages read again after a crash, to bring states up to date", ["role"])
SNAPSHOTS = Counter("posl_snapshots", "Times that a partition's changed states were written", ["role"])
LAG = Gauge("posl_lag_messages", "Messages that wait in this worker's partitions", ["role"])
PARTITIONS = Gauge("posl_partitions", "Partitions that this worker has restored and owns", ["role"])
COMMIT_SECONDS = Histogram("posl_commit_seconds", "Time that a commit takes", ["role"])
MODEL_AGE = Gauge("posl_model_age_seconds", "Age of the pooled model in use; NaN without one")
MODELS_REFUSED = Counter(
    "posl_models_refused", "Published models that were unreadable, unfit for the settings, or failed"
)
TRAINER_RUNS = Counter("posl_trainer_runs", "Tries at a new pooled model", ["outcome"])
TRAINER_SCORE = Gauge("posl_trainer_score", "Held-out loss over the last value's, at the last try", ["model"])
TRAINER_RESTARTS = Counter("posl_trainer_restarts", "Times that the trainer's process ended and was started again")

# A series that appears only with its first event hides that event from rate().
for _reason in get_args(Reason):
    REJECTS.labels(_reason)
for _kind in ("state", "candidates"):
    DAMAGED.labels(_kind)
for _outcome in get_args(Outcome):
    TRAINER_RUNS.labels(_outcome)
for _model in ("new", "current"):
    TRAINER_SCORE.labels(_model).set(float("nan"))
MODEL_AGE.set(float("nan"))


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
