"""The engine in process: CPU against River, and the size of what it keeps."""

import gc
import time
from collections import deque
from collections.abc import Callable, Iterator

import river_library
from common import Row, default_model, figure, paired, print_figures, real_minutes, tiled
from peers import new_snarimax

import posl
from posl.engine.driver import Driver
from posl_models.training.sample import Sample

ROUNDS = 9
WARM_STEPS = 70  # Enough to fill every window.

Work = Callable[[list[posl.Observation]], object]


def microseconds(work: Work, subjects: int, steps: int) -> Iterator[float]:
    """CPU for each observation, in one lot after another, after one that only warms up."""
    work(list(tiled(subjects, WARM_STEPS)))
    for first in range(WARM_STEPS, WARM_STEPS + ROUNDS * steps, steps):
        lot = list(tiled(subjects, steps, first))
        gc.collect()
        began = time.process_time()
        work(lot)
        yield 1e6 * (time.process_time() - began) / len(lot)


def against_river(model: posl.PooledModel) -> Iterator[Row]:
    snarimax = new_snarimax()

    def learn_and_forecast(lot: list[posl.Observation]) -> None:
        for observation in lot:
            snarimax.learn_one(observation.values["map"])
            if len(lot) > WARM_STEPS:
                snarimax.forecast(5)

    def engine() -> Work:
        driver = Driver(model, model.settings)
        return lambda lot: [batch.columns() for batch in driver.batches(lot)]

    single, summary = posl.Forecaster(model), river_library.Summary()
    subject = river_library.Subject(river_library.Historical([summary.update(v) for v in real_minutes()[:5000]]))
    contenders = {
        "The engine in batches, one long series": (engine(), 1, 10_240),
        "The engine in batches, 10,000 subjects": (engine(), 10_000, 1),
        "`observe_many`, which also checks its input and builds records": (
            posl.Forecaster(model).observe_many,
            1,
            10_240,
        ),
        "`observe`, one observation a call": (lambda lot: [*map(single.observe, lot)], 1, 500),
        "A smaller library of eight learners, written in River": (
            lambda lot: [subject.step(each.values) for each in lot],
            1,
            500,
        ),
    }
    turns = (microseconds(*contender) for contender in contenders.values())
    river, *costs = zip(*zip(microseconds(learn_and_forecast, 1, 5000), *turns, strict=True), strict=True)
    yield paired("One River SNARIMAX, in µs. The next five rows are multiples of it", river, ".0f")
    for what, own in zip(contenders, costs, strict=True):
        yield paired(what, (ours / theirs for ours, theirs in zip(own, river, strict=True)), ".2f")


def state_size(model: posl.PooledModel) -> Row:
    driver, sizes = Driver(model, model.settings), []
    for day in range(30):
        deque(driver.batches(tiled(1, 1440, 1440 * day)), maxlen=0)
        learner = driver.learner.encode_state(driver.learner_states["bed-0"])
        sizes.append(len(learner) + len(driver.ensembler.encode_state(driver.ensembler_states["bed-0"])))
    measured = f"{sizes[0]:,} bytes after a day, {sizes[-1]:,} after thirty, {max(sizes):,} at most"
    return figure("A subject's state", measured)


def trainer_sample() -> Row:
    """All that the trainer fits on is its sample, so a bounded sample is a bounded memory."""
    sample, sizes = Sample(posl.load_settings()), []
    for part in range(5):
        sample.add(tiled(400, 1000, 1000 * part))
        sizes.append(sample.size)
    return figure("The trainer's sample", f"{max(sizes):,} steps at most, of 2,000,000 seen")


def main() -> None:
    model = posl.PooledModel.load(default_model())
    print_figures("In process", [*against_river(model), state_size(model), trainer_sample()])


if __name__ == "__main__":
    main()
