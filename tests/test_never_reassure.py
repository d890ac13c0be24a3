"""A simulated ward, whose true state is known, goes through both roles and the page with every kind of mishap."""

import random
from itertools import count

import pytest

import posl
from offline import Seat, messages, passed_on
from onlooker import Onlooker, false_calms
from posl_agents.roles import vigil
from posl_models import ensembler_stage
from posl_models.episodes import alarm
from posl_models.pooled.model import STARTER_FILE
from streams import START, at

BEDS, STEPS = 12, 240
# What the monitor sends for a true pressure, and what can then be known of it.
MISHAPS = {
    "very low": lambda minute, bed: (at(minute, bed, map=41.0 + minute % 3, hr=110), 41),
    "collapse": lambda minute, bed: (at(minute, bed, map=16.0, hr=28), 16),
    "flush": lambda minute, bed: (at(minute, bed, map=280.0, hr=80), None),
    "zero": lambda minute, bed: (at(minute, bed, map=0.0, hr=80), None),
    "null": lambda minute, bed: (at(minute, bed, map=None, hr=80), None),
    "no line": lambda minute, bed: (at(minute, bed, hr=80), None),
    "silence": lambda minute, bed: (None, None),
    "frozen clock": lambda minute, bed: (at(3, bed, map=86.0, hr=80), None),
}


def monitor(bed, chance):
    """Calm spells, and between them up to three mishaps in a row."""
    minutes = count()
    while True:
        for _ in range(chance.randint(8, 25)):
            value = round(chance.gauss(85, 1.5), 1)
            yield at(next(minutes), bed, map=value, hr=80), value
        for mishap in chance.choices(list(MISHAPS.values()), k=chance.randint(1, 3)):
            for _ in range(chance.choice([1, 1, 2, 3, 6, 13])):
                yield mishap(next(minutes), bed)


class Pipeline:
    """Both roles, which can crash and go on from their last snapshots."""

    def __init__(self, settings, model, folder):
        folders = (folder / str(number) for number in count())
        self._open = [
            lambda changelog: Seat.learner(settings, next(folders), changelog, model),
            lambda changelog: Seat.ensembler(settings, next(folders), changelog),
        ]
        self._seats, self._unsaved = [each(()) for each in self._open], [[], []]

    def take(self, observations, now):
        return self._through(1, passed_on(self._through(0, messages(observations), now)), now)

    def listen(self, seconds, now):
        learner = self._seats[0]
        learner.partition.listened_seconds += seconds
        silences = learner.role.on_caught_up(learner.partition, learner.partition.listened_seconds)
        return self._through(1, passed_on(silences), now)

    def commit(self):
        for seat, unsaved in zip(self._seats, self._unsaved, strict=True):
            seat.commit()
            unsaved.clear()

    def crash(self, role):
        """Gives the outputs that come again."""
        self._seats[role].partition.store.close()
        seat = self._seats[role] = self._open[role](self._seats[role].changelog)
        again = [output for inputs, now in self._unsaved[role] for output in seat.take(inputs, now)]
        return again if role else self._through(1, passed_on(again), 0)

    def _through(self, role, inputs, now):
        self._unsaved[role].append((inputs, now))
        return self._seats[role].take(inputs, now)


def simulate(seed, model, folder):
    chance, settings = random.Random(seed), model.settings if model else posl.load_settings(None, "bare")
    monitors = {f"bed-{number}": monitor(f"bed-{number}", chance) for number in range(BEDS)}
    pipeline, onlooker, misled = Pipeline(settings, model, folder), Onlooker(settings), {bed: [] for bed in monitors}
    backlog, down_until, blind_until = [], 0, 0

    def publish(outputs, now):
        for output in outputs:
            if output.topic == "out":
                onlooker.read_forecast(output.value, now)
            elif output.topic == "warn":
                onlooker.read_event(output.value)

    for minute in range(STEPS):
        now, steps = int(START.timestamp()) + 60 * minute, {bed: next(each) for bed, each in monitors.items()}
        sent = [observation for observation, _ in steps.values() if observation]
        onlooker.page.note_observations(sent, now)
        backlog += sent
        match chance.randrange(40):
            case 0 | 1 as role:
                publish(pipeline.crash(role), now)
                blind_until = max(blind_until, minute + 2 * (role == 0))
            case 2:
                down_until = minute + chance.randint(1, 8)
                blind_until = max(blind_until, down_until + 2)
            case 3:
                onlooker.page.start_over()
            case 4 | 5 | 6 | 7:
                pipeline.commit()
        if minute >= down_until:
            publish(pipeline.listen(0, now) + pipeline.take(backlog, now) + pipeline.listen(60, now), now)
            backlog = []
        for bed, (_, known) in steps.items():
            # A pipeline that is down says nothing, and one that has just come back must first listen for two steps.
            misled[bed].append(onlooker.misled(bed, known, now + 59, topics_are_current=minute >= blind_until))
    return false_calms(misled)


@pytest.mark.parametrize("seed", range(4))
def test_no_bed_is_called_well_for_over_two_steps_in_which_it_is_very_low_or_unknown(seed, tmp_path):
    assert simulate(seed, posl.PooledModel.load(STARTER_FILE) if seed % 2 else None, tmp_path) == []


def heedless_of_age(rule, batch, *others):
    rows = batch.rows.copy()
    rows["age"] = 0
    alarm.sound(rule, batch._replace(rows=rows), *others)


@pytest.mark.parametrize(
    "guard", [(vigil, "PATIENCE", 99), (ensembler_stage, "sound", heedless_of_age)], ids=["silence", "no target"]
)
def test_the_simulator_finds_a_guard_that_is_gone(guard, tmp_path, monkeypatch):
    monkeypatch.setattr(*guard)
    assert {who for _, who, _ in simulate(0, None, tmp_path)} == {"topics"}
