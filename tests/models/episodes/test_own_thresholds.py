"""`threshold_by`. The reference is the same subject under settings whose `threshold` is its own."""

import numpy as np
import pytest
from msgspec.structs import replace

import posl
from posl.engine.driver import Driver
from posl.scoring.clinical import score_clinical
from posl.scoring.steps import replay
from posl_models.candidates import Candidates
from posl_models.ensembler_stage import EnsemblerStage
from posl_models.learner_stage import LearnerStage
from posl_models.training.dataset import Dataset
from posl_models.training.sample import Sample
from posl_schemas.errors import Caveat
from streams import at, series, wandering

BY = {"threshold_by": "goal"}
FALLING = [*wandering(100) + 10, *np.linspace(95, 70, 26), *[70, 71] * 5, *[88, 90] * 20, *[70, 71] * 5]


def with_goal(observations, goal):
    return [replace(observations[0], baseline={"goal": goal}), *observations[1:]]


def warn(observations, config=None):
    events = []
    forecaster = posl.Forecaster(None, posl.load_settings(config, "bare"), on_warning=events.append)
    forecasts = forecaster.observe_many(observations)
    return [replace(each, settings_id=None) for each in forecasts], [replace(each, settings_id=None) for each in events]


def test_each_subject_is_judged_as_if_the_setting_were_its_own():
    stays = {goal: [*series(FALLING, str(goal)), at(200, str(goal), exit=True)] for goal in (80, "72.5")}
    mixed = [each for pair in zip(*map(with_goal, stays.values(), stays), strict=True) for each in pair]
    together = warn(mixed, BY)
    for goal, stay in stays.items():
        forecasts, events = warn(stay, {"threshold": float(goal)})
        assert [[each for each in some if each.subject_id == str(goal)] for some in together] == [forecasts, events]
        assert {"imminent", "ongoing"} <= {each.kind for each in events}
        assert (events[-1].reason, events[-1].threshold) == ("ended", float(goal))


def test_it_may_change_during_a_stay():
    observations = series([75, 76] * 40)
    for minute, goal in (20, 85), (40, 60), (70, None):
        observations[minute].baseline = {"goal": goal}
    forecasts, events = warn(observations, BY)
    assert [each.threshold for each in forecasts] == [65] * 20 + [85] * 20 + [60] * 30 + [65] * 10
    assert [each.threshold_fallback for each in forecasts] == ["missing"] * 20 + [None] * 50 + ["missing"] * 10
    assert [each.horizons[0].p_below > 0.5 for each in forecasts] == [False] * 20 + [True] * 20 + [False] * 40
    assert [(each.step, each.kind, each.threshold) for each in events] == [(20, "ongoing", 85), (49, "ongoing", 60)]


@pytest.mark.parametrize("nonsense", ["high", True, 0, 8000, "nan"])
def test_nonsense_falls_back_visibly(nonsense):
    with pytest.warns(Caveat, match="'goal' is no number inside the target's range, so its threshold is 65"):
        forecasts, events = warn(with_goal(series([60] * 8), nonsense), BY)
    assert {each.threshold_fallback for each in forecasts} == {"unusable"}
    assert ([replace(each, threshold_fallback=None) for each in forecasts], events) == warn(series([60] * 8))


def test_it_needs_a_threshold():
    with pytest.raises(posl.PoslError, match="`threshold_by` needs a `threshold`"):
        posl.load_settings(BY | {"threshold": False})


def test_it_crosses_the_topic_and_reaches_a_silence():
    settings = posl.load_settings(BY, "bare")
    learner, ensembler, learned, blended = LearnerStage(settings), EnsemblerStage(settings), {}, {}
    observations = [*with_goal(series([90, 91]), 80), at(1.5, baseline={"goal": 85})]
    sent = learner.process(learned, list(enumerate(observations)), None)[0].encode()
    assert [each.threshold for each in ensembler.process(blended, Candidates.decode(sent)).records()] == [80, 80]
    assert [
        each.threshold for each in ensembler.fall_silent(blended["a"], learner.silence_of("a", learned["a"], 3))
    ] == [85]
    exit = learner.process(learned, [(3, at(9, exit=True))], None)[0]
    assert [(each.reason, each.threshold) for each in ensembler.process(blended, exit).events()] == [("ended", 85)]

    without = EnsemblerStage(posl.load_settings({"threshold": 60}, "bare"))
    assert {each.threshold for each in without.process({}, Candidates.decode(sent)).records()} == {60}
    (earlier := Candidates.decode(sent)).rows["threshold"] = np.nan
    assert {(each.threshold, each.threshold_fallback) for each in ensembler.process({}, earlier).records()} == {
        (65, "missing")
    }


def test_the_trainer_sees_the_threshold_that_each_step_had():
    observations, sample = series([75, 76, 77, 78]), Sample(settings := posl.load_settings(BY, "bare"))
    observations[2].baseline = {"goal": 80}
    sample.add(observations)
    assert Dataset(settings, sample.stays).rows["threshold"].tolist() == [65, 65, 80, 80]


def test_the_scores_are_those_of_the_same_setting():
    def scores(observations, config):
        settings = posl.load_settings(config, "bare")
        return score_clinical(replay(Driver(None, settings), observations), settings, {}).to_dict()

    own, same = scores(with_goal(series(FALLING), 80), BY), scores(series(FALLING), {"threshold": 80})
    assert own["episodes"]["recorded"] == 2
    assert own["p_below"] == same["p_below"]
    assert own["episodes"]["p_episode"] == same["episodes"]["p_episode"]
    assert own["episodes"]["published"]["warnings"] == same["episodes"]["published"]["warnings"]
