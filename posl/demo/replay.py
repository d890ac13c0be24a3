"""Set the pipeline up, replay the ward through it, and take it down."""

import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta
from itertools import groupby
from pathlib import Path

from rich.console import Console
from rich.live import Live

from posl.broker import BrokerUnavailable, LocalBroker
from posl.broker.supply import missing_jars
from posl.demo.encore import keep_streaming
from posl.demo.pipelines import InProcessPipeline, KafkaPipeline, Pipeline
from posl.demo.scoreboard import Scoreboard
from posl.demo.view import score_table, ward_table
from posl.simulations.ward import START, simulate_ward
from posl.watch.access import Access
from posl.watch.server import serving
from posl_schemas.loading import load_settings

PATIENCE_SECONDS = 180
MAX_LEAD_MINUTES = 20
MINUTES_A_TICK = 4
SLOW_TICK_SECONDS = 2.0


@dataclass(frozen=True)
class Plan:
    beds: int = 12
    minutes: int = 720
    tick_seconds: float = 0.2
    steps_before_training: int = 2400
    keep_running: bool = False

    @property
    def config(self) -> str:
        trainer = f"every_seconds = 8\nmin_steps = {self.steps_before_training}"
        return f"[kafka]\npartitions = 2\n\n[trainer]\n{trainer}\n"


def run_demo(plan: Plan, console: Console) -> Scoreboard:
    with tempfile.TemporaryDirectory(prefix="posl-demo-") as folder:
        config = Path(folder, "demo.toml")
        config.write_text(plan.config, encoding="utf-8")
        board = Scoreboard(load_settings(config))
        with _pipeline(config, console) as pipeline, serving(pipeline.ward, pipeline.link, Access()) as address:
            console.print(f"Streaming {plan.minutes / 60:g} hours of a simulated ward with {plan.beds} beds.")
            console.print(f"Watch the ward at {address}", style="bold")
            _show(plan, pipeline, board, console)
            console.print(score_table(board))
            console.print("A ratio under 1 beats the last value. The patients are simulated.")
            if plan.keep_running:
                with suppress(KeyboardInterrupt):
                    console.print(f"The ward goes on, more slowly, at {address} until Ctrl-C.", style="bold")
                    keep_streaming(pipeline, plan.beds, plan.minutes)
            else:
                console.print("The page ends here. `make watch`, or `posl demo --keep-running`, keeps it up.")
    return board


@contextmanager
def _pipeline(config: Path, console: Console) -> Iterator[Pipeline]:
    with ExitStack() as stack:
        try:
            with console.status("Fetching Kafka (once) and starting it" if missing_jars() else "Starting Kafka"):
                broker = stack.enter_context(LocalBroker(config.parent / "broker"))
        except BrokerUnavailable as error:
            console.print(f"No Kafka here: {error}.\nRunning the same stages in this process instead.", style="yellow")
            pipeline: Pipeline = InProcessPipeline(config)
        else:
            console.print(f"Kafka is ready at {broker.address}. Starting a worker with every role.")
            pipeline = KafkaPipeline(config, broker.address)
        yield stack.enter_context(closing(pipeline))


def _show(plan: Plan, pipeline: Pipeline, board: Scoreboard, console: Console) -> None:
    minutes = _replay(plan, pipeline, board)
    with console.status("Waiting for the first forecast"):
        while not board.latest:
            next(minutes)
    announced = 0
    with Live(console=console, refresh_per_second=5) as live:
        for minute in minutes:
            live.update(ward_table(board, minute, plan.minutes))
            for model_id in board.model_ids[announced:]:
                console.print(f"Minute {minute}: the trainer's pooled model {model_id[:8]} is in use.")
                announced += 1
    console.line()
    if not board.model_ids:
        raise pipeline.failure("the trainer published no model")


def _replay(plan: Plan, pipeline: Pipeline, board: Scoreboard) -> Iterator[int]:
    """Send the ward a tick at a time, never far ahead of the forecasts. Yields the minute, as it goes."""
    ward = simulate_ward(plan.beds, plan.minutes)
    for tick, group in groupby(ward, key=lambda seen: (seen.time - START) // timedelta(minutes=MINUTES_A_TICK)):
        minute, observations = min((tick + 1) * MINUTES_A_TICK, plan.minutes), list(group)
        # On a slow machine the ward slows down, so that there is some of it left for the pooled model.
        trainer_is_late = not board.model_ids and minute > plan.minutes * 0.6
        next_tick = time.monotonic() + (SLOW_TICK_SECONDS if trainer_is_late else plan.tick_seconds)
        board.add_observations(observations)
        pipeline.send(observations)
        _collect(pipeline, board, allowed_backlog=plan.beds * MAX_LEAD_MINUTES)
        yield minute
        time.sleep(max(0, next_tick - time.monotonic()))
    _collect(pipeline, board, allowed_backlog=0)
    yield plan.minutes


def _collect(pipeline: Pipeline, board: Scoreboard, allowed_backlog: int) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    board.add_forecasts(pipeline.receive())
    while len(board.unanswered) > allowed_backlog:
        if time.monotonic() > deadline:
            raise pipeline.failure(f"forecasts are still missing after {PATIENCE_SECONDS} seconds")
        time.sleep(0.02)
        board.add_forecasts(pipeline.receive())
