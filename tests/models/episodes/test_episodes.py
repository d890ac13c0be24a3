"""The probability of an episode, and the warnings that it raises."""

import json
import random
from itertools import pairwise

import jsonschema
import msgspec
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

import posl
from offline import TOPICS, Seat, messages, passed_on
from posl.cli import main
from posl.engine.driver import Driver
from posl.scoring.steps import replay
from posl.scoring.warnings import score_episodes
from posl.simulations.ward import simulate_ward
from posl_models.core.layout import Layout
from posl_models.episodes.alarm import IMMINENT, NONE, Alarm, next_warning
from posl_models.features.signs import AT_RISK
from posl_models.training.episodes import logistic_regression
from posl_schemas.json_schemas import json_schemas
from streams import at, series

LINEAR = {"historical": {"linear": {"kind": "linear", "inputs": ["lag_*"]}}, "trainer": {"quantiles": True}}
CALM = [85 + 2 * (-1) ** minute for minute in range(60)]
FALL = [*CALM, *np.linspace(83, 55, 29).tolist(), *[55.0] * 10, *np.linspace(55, 85, 10).tolist(), *CALM]


def warn(observations, config=None, model=None):
    events = []
    forecaster = posl.Forecaster(model, posl.load_settings(config, "bare"), on_warning=events.append)
    return forecaster.observe_many(observations), events


def told(events):
    return [(each.event, each.kind, each.reason) for each in events]


@pytest.fixture(scope="module")
def model():
    return posl.train(simulate_ward(16, 700, seed=1), settings=posl.load_settings(LINEAR, "bare"))


def test_a_fall_is_imminent_then_ongoing_then_over():
    forecasts, events = warn(series(FALL))
    assert told(events) == [
        ("raised", "imminent", None),
        ("cleared", "imminent", "replaced"),
        ("raised", "ongoing", None),
        ("cleared", "ongoing", "recovered"),
    ]
    under = [step for step, value in enumerate(FALL) if value < 65]
    assert 60 < events[0].step < under[0]
    assert (events[2].step, events[3].step) == (under[4], under[-1] + 10)
    assert [each.step for each in forecasts if each.warning] == list(range(events[0].step, events[3].step))


def test_peaks_are_falls_in_a_mirror():
    (falling, lows), (rising, highs) = (
        warn(series(FALL)),
        warn(series([170 - value for value in FALL]), {"threshold": 105, "episodes": {"direction": "above"}}),
    )
    assert [each.p_episode for each in rising] == pytest.approx([each.p_episode for each in falling], abs=0.03)
    assert [(each.step, each.kind) for each in highs] == [(each.step, each.kind) for each in lows]


def test_a_subject_that_is_low_from_the_start_is_never_said_to_be_about_to_fall():
    assert told(warn(series([55.0, 56.0] * 10))[1]) == [("raised", "ongoing", None)]


def test_a_lost_signal_and_an_exit_are_told_with_the_location():
    entry = at(0, baseline={"location": "ICU 2/Bed 7"}, map=55)
    lost = [at(minute, hr=80) for minute in range(8, 30)]
    forecasts, events = warn([entry, *series([55.0] * 7, first=1), *lost, at(30, exit=True)])
    assert told(events) == [
        ("raised", "ongoing", None),
        ("cleared", "ongoing", "replaced"),
        ("raised", "no_signal", None),
        ("cleared", "no_signal", "ended"),
    ]
    assert {each.location for each in [*forecasts, *events[:3]]} == {"ICU 2/Bed 7"}
    assert (forecasts[-1].warning, forecasts[-1].p_episode) == ("no_signal", None)
    assert events[-1].time == lost[-1].time
    for event in events:
        jsonschema.validate(json.loads(msgspec.json.encode(event)), json_schemas()["warning.v1.json"])


def test_a_probability_that_hovers_at_the_threshold_does_not_flicker():
    rule, kind, calm, kinds = Alarm.of(posl.load_settings(), Layout()), NONE, 0.0, []
    for probability in [0.2, 0.26, 0.2, 0.26, 0.13, *[0.1] * 4, 0.2, *[0.1] * 5, 0.2]:
        kind, calm = next_warning(rule, kind, calm, probability, AT_RISK, 0)
        kinds.append(kind)
    assert kinds == [NONE, *[IMMINENT] * 13, NONE, NONE]


def test_with_no_threshold_there_is_no_probability():
    forecasts, events = warn(series(FALL), {"threshold": False})
    assert ({each.p_episode for each in forecasts}, events) == ({None}, [])


def test_a_subject_that_hovers_without_falling_learns_that_it_is_safe():
    forecasts, _ = warn(series([66.0, 68.0] * 400))
    assert forecasts[-2].p_episode < forecasts[30].p_episode / 2


def test_the_fit_is_scikit_learns():
    generator = np.random.default_rng(0)
    x = generator.normal(size=(500, 3))
    happened = x @ [1, -2, 0] + generator.logistic(size=500) > 0
    reference = LogisticRegression(C=0.1, fit_intercept=False, tol=1e-9).fit(x, happened).coef_[0]
    assert logistic_regression(x, happened, np.zeros(3), 10) == pytest.approx(reference, abs=1e-4)


def test_a_pooled_model_foresees_more_than_none(model):
    ward = simulate_ward(12, 700, seed=2)
    pooled, alone = (
        score_episodes(replay(Driver(each, model.settings), ward), model.settings).p_episode for each in (model, None)
    )
    assert pooled.auroc.value > alone.auroc.value + 0.05 > 0.55
    assert pooled.rate_forecast.value == pytest.approx(pooled.rate.value, rel=0.25)


def test_weights_for_another_episode_are_not_used(model):
    other = LINEAR | {"threshold": 70}
    blind = posl.train(
        simulate_ward(16, 700, seed=1), settings=posl.load_settings(LINEAR | {"threshold": False}, "bare")
    )
    assert [each.p_episode for each in warn(series(FALL), other, model)[0]] == [
        each.p_episode for each in warn(series(FALL), other, blind)[0]
    ]


def test_the_reports_episodes_are_those_of_a_plain_loop():
    values = 67 + np.cumsum(np.random.default_rng(3).normal(size=900)) % 14 - 7
    settings = posl.load_settings(None, "bare")
    scores = score_episodes(replay(Driver(None, settings), series(values.tolist())), settings)
    starts = {at for at in range(896) if (values[at : at + 5] < 65).all()}
    at_risk = [at for at in range(900 - 16) if values[at] >= 65 and not starts & set(range(at - 13, at + 1))]
    onsets = [min(starts & set(range(at + 1, at + 16)), default=None) for at in at_risk]
    assert scores.scored == len(set(onsets) - {None}) > 5
    assert scores.p_episode.rate.value == pytest.approx(np.mean([onset is not None for onset in onsets]))


def test_events_depend_on_no_batching_crash_or_driver(model, tmp_path):
    ward, shuffler = simulate_ward(5, 500, seed=4), random.Random(0)
    expected = [msgspec.json.encode(each) for each in warn(ward, LINEAR, model)[1]]
    learner, changelog, sent = Seat.learner(model.settings, tmp_path / "l", model=model), (), []
    for start, stop in pairwise([0, *sorted(shuffler.sample(range(1, len(ward)), 12)), len(ward)]):
        ensembler = Seat.ensembler(model.settings, tmp_path / f"e{start}", changelog)
        outputs = ensembler.take(passed_on(learner.take(messages(ward[start:stop]))))
        sent += [each.value for each in outputs if each.topic == TOPICS.warnings.name]
        changelog = ensembler.commit()
    assert sent == expected
    assert len(sent) > 20


def test_a_backtest_writes_the_events(tmp_path):
    recording, out, events = (tmp_path / name for name in ("in.csv", "out.csv", "events.jsonl"))
    observations = series(FALL)
    pd.DataFrame(
        {"subject_id": observations[0].subject_id, "time": [each.time for each in observations], "map": FALL}
    ).to_csv(recording, index=False)
    assert main(["forecast", str(recording), "--preset", "bare", "--out", str(out), "--warnings", str(events)]) == 0
    written = msgspec.json.Decoder(posl.WarningEvent).decode_lines(events.read_bytes())
    assert told(written) == told(warn(observations)[1])
    assert list(pd.read_csv(out))[-6:] == ["target_time", "p_episode", "warning", "cause", "reading", "threshold"]
    assert main(["forecast", str(recording), "--out", str(out), "--warnings", str(recording)]) == 1
