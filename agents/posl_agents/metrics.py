"""What `/metrics` shows. Labels are bounded, and never hold a subject or a reading."""

from typing import Literal, get_args

from prometheus_client import Counter, Gauge, Histogram, start_http_server

from posl_schemas.errors import PoslError
from posl_schemas.records import Reason

Outcome = Literal["published", "kept", "unjudged", "failed"]

MESSAGES = Counter("posl_messages", "Kafka messages processed", ["role"])
OBSERVATIONS = Counter("posl_observations", "Observations given to the learners")
FORECASTS = Counter("posl_forecasts", "Forecast records sent")
FORWARDED = Counter("posl_forwarded", "Messages passed on to their subject's partition")
REJECTS = Counter("posl_rejects", "Inputs sent to the rejects topic", ["reason"])
LEARNER_FAILURES = Counter("posl_learner_failures", "Fits that failed, so that the learner abstained", ["learner"])
LAG = Gauge("posl_lag_messages", "Messages that wait in this worker's partitions", ["role"])
PARTITIONS = Gauge("posl_partitions", "Partitions that this worker has restored and owns", ["role"])
COMMIT_SECONDS = Histogram("posl_commit_seconds", "Time that a commit takes", ["role"])
MODEL_AGE = Gauge("posl_model_age_seconds", "Age of the pooled model in use; NaN without one")
MODELS_REFUSED = Counter("posl_models_refused", "Published models that were unreadable or did not fit the settings")
TRAINER_RUNS = Counter("posl_trainer_runs", "Tries at a new pooled model", ["outcome"])
TRAINER_SCORE = Gauge("posl_trainer_score", "Held-out loss over the last value's, at the last try", ["model"])
TRAINER_RESTARTS = Counter("posl_trainer_restarts", "Times that the trainer's process ended and was started again")

# A series that appears only with its first event hides that event from rate().
for _reason in get_args(Reason):
    REJECTS.labels(_reason)
for _outcome in get_args(Outcome):
    TRAINER_RUNS.labels(_outcome)
for _model in ("new", "current"):
    TRAINER_SCORE.labels(_model).set(float("nan"))
MODEL_AGE.set(float("nan"))


def serve(host: str, port: int) -> int:
    """Serve from a thread. Returns the port, which the system chooses if `port` is 0."""
    try:
        server, _ = start_http_server(port, host)
    except (OSError, OverflowError) as error:
        raise PoslError(f"cannot serve metrics on {host}:{port} ({error}): choose another --metrics-port") from None
    return server.server_port
