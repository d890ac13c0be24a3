import numpy as np
import pytest
from msgspec.structs import replace
from scipy import stats

import posl
from posl_models.training import promotion
from posl_models.training.fitting import fit_stays
from posl_models.training.judging import relative_losses, replays
from posl_models.training.promotion import challenge, chance_margin, judged_from
from posl_models.training.sample import Sample
from streams import series, wandering

SMALL = {
    "preset": "bare",
    "folds": {"scheme": "subjects"},
    "individual": {"last": {"kind": "last_value"}},
    "historical": {"net": {"kind": "elastic_net"}},
}
SETTINGS = posl.load_settings(SMALL)


def stays_of(observations, settings=SETTINGS):
    sample = Sample(settings)
    sample.add(observations)
    return sample.stays


def people(names, n=150):
    return [seen for i, name in enumerate(names) for seen in series(wandering(n, seed=i), name)]


def subjects(stays):
    return {stay.subject for stay in stays}


def hold_out(settings, stays, current):
    return promotion.hold_out(settings, stays, current, judged_from(settings, stays, current)[0])


def test_a_fifth_is_held_out_from_those_that_the_current_model_has_not_seen():
    stays = stays_of(people("abcdefghijklmnopqrst"))
    rest, held_out = hold_out(SETTINGS, stays, None)
    assert (len(rest), len(held_out)) == (16, 4)
    assert hold_out(SETTINGS, stays, fit_stays(SETTINGS, rest))[1] == held_out
    assert subjects(hold_out(SETTINGS, stays, fit_stays(SETTINGS, stays[2:]))[1]) == {"a", "b"}


def test_linked_subjects_are_held_out_together():
    settings = posl.load_settings(SMALL | {"link_by": "room"})
    linked = [replace(seen, baseline={"room": str(ord(seen.subject_id) % 4)}) for seen in people("abcdefghijkl")]
    rest, held_out = hold_out(settings, stays_of(linked, settings), None)
    assert len(held_out) == len(relative_losses(settings, [(stay, 0) for stay in held_out], None)) == 3
    assert {ord(name) % 4 for name in subjects(rest)}.isdisjoint(ord(name) % 4 for name in subjects(held_out))


@pytest.mark.parametrize(("loss", "power"), [("squared", 2), ("absolute", 1)])
def test_the_score_is_that_of_the_forecaster(loss, power):
    settings = posl.load_settings(SMALL | {"horizons": [2, 5], "risk": {"loss": loss}})
    model, values = fit_stays(settings, stays_of(people("abcd"), settings)), wandering(200, seed=9)
    records = posl.Forecaster(model, settings).observe_many(series(values, "z"))
    ratios = []
    for k, h in enumerate(settings.horizons):
        said = np.array([record.horizons[k].forecast for record in records])
        ratios.append(np.sum(abs(said[:-h] - values[h:]) ** power) / np.sum(abs(values[:-h] - values[h:]) ** power))
    stays = stays_of(series(values, "z") + series([80] * 99, "constant") + series([70], "brief"), settings)
    losses = relative_losses(settings, [(stay, 0) for stay in stays], model)
    assert {name: each.mean() for name, each in losses.items()} == {"z": pytest.approx(np.mean(ratios))}


def test_the_replay_is_bounded():
    settings = posl.load_settings(SMALL | {"trainer": {"judge_steps": 500}})
    stays = [(stay, 0) for stay in stays_of(people("abcdef", 400))]
    assert sum(len(rows) for rows, _ in replays(settings, stays, None)) == 500


def test_a_better_model_is_promoted_and_a_worse_one_is_not():
    stays = stays_of(people("abcdefghij", 300))
    good, scores = challenge(SETTINGS, stays, None)
    assert good and scores.new < scores.current and (scores.against, scores.subjects) == (None, 2)
    assert challenge(SETTINGS, stays, good).promoted is None  # A tie.

    held_out = hold_out(SETTINGS, stays, good)[1]
    misleading = [seen for name in subjects(stays) - subjects(held_out) for seen in series(np.arange(40, 140), name)]
    promoted, scores = challenge(SETTINGS, stays_of(misleading) + held_out, good)
    assert promoted is None and scores.new > scores.current and scores.against == good.id


def test_with_nobody_to_judge_on_only_a_first_model_is_promoted():
    stays = stays_of(people("a"))
    first, scores = challenge(SETTINGS, stays, None)
    assert first and scores is None
    assert challenge(SETTINGS, stays, first) == (None, None)


def test_the_margin_is_that_of_a_paired_t_test():
    random = np.random.default_rng(0)
    achieved, to_beat = ({name: random.normal(1, 1, 50) for name in range(12)} for _ in range(2))
    new, old = ([each.mean() for each in losses.values()] for losses in (achieved, to_beat))
    upper = stats.ttest_rel(new, old, alternative="less").confidence_interval(0.9).high
    assert np.mean(new) - np.mean(old) + chance_margin(achieved, to_beat) == pytest.approx(upper)
