"""Each of the paper's ways to weigh and to pool, through its setting."""

import numpy as np
import pytest

import posl
from posl.simulations.ward import simulate_ward
from posl_models.pooled.weights import CrossValidated, fit_weights
from posl_schemas.settings import EnsembleSettings
from streams import QUICK, START, at, run, series, wandering, without_rivals

TWO = {"preset": "bare", "individual": {"smoothing": {"kind": "smoothing"}}}


def settings_for(**changes):
    return posl.load_settings(TWO | changes)


def two_experts(first_is_right):
    """Examples from 40 subjects, in which the first candidate is right where the rule says, else the second."""
    random = np.random.default_rng(0)
    subjects, steps = np.divmod(np.arange(4000), 100)
    age, outcome = 20.0 + 2 * subjects, random.normal(size=4000)
    wrong = outcome + random.normal(0, 2, 4000)
    rule = first_is_right(age, steps)
    examples = np.column_stack(
        [np.where(rule, outcome, wrong), np.where(rule, wrong, outcome), np.full(4000, 80), outcome]
    )
    baselines = [{"unit": "young" if years < 60 else "old"} for years in age]
    return CrossValidated(examples, np.ones(4000), subjects, steps, baselines, age[:, None])


@pytest.mark.parametrize("method", ["discrete", "nnls", "convex"])
def test_weights_by_group_with_everyone_s_for_an_unknown_group(method):
    ensemble = EnsembleSettings(method, scope="group", group_by=("unit",))
    fitted = fit_weights(settings_for(), ensemble, two_experts(lambda age, step: age < 60))
    weights = fitted.predict([{"unit": "young"}, {"unit": "old"}, {}], np.zeros((3, 1)), np.zeros(3, int))
    np.testing.assert_allclose(weights[:2], np.eye(2), atol=1e-3)
    assert weights[2].max() == (1 if method == "discrete" else pytest.approx(0.5, abs=0.05))


def test_a_selector_for_each_time_since_entry():
    ensemble = EnsembleSettings("discrete", scope="everyone", step_breaks=(30,))
    fitted = fit_weights(settings_for(), ensemble, two_experts(lambda age, step: step < 30))
    assert fitted.predict([{}] * 3, np.zeros((3, 1)), np.array([29, 30, 9999])).tolist() == [[1, 0], [0, 1], [0, 1]]


def test_softmax_weights_follow_the_covariates():
    fitted = fit_weights(
        settings_for(), EnsembleSettings("softmax", scope="everyone"), two_experts(lambda age, step: age < 60)
    )
    first = fitted.predict([{}] * 3, np.array([[25.0], [np.nan], [95]]), np.zeros(3, int))[:, 0]
    assert first.tolist() == pytest.approx([1, 0.5, 0], abs=0.05)


def test_a_subject_s_weight_scales_its_say_in_pooled_weights():
    random = np.random.default_rng(0)
    kinds = {"noise": lambda: random.normal(80, 3, 300), "walk": lambda: 80 + random.normal(size=300).cumsum()}

    def weight_of_smoothing(counts):
        observations = [
            at(m, f"{kind}{i}", baseline={"c": float(kind == counts)}, map=value)
            for kind, draw in kinds.items()
            for i in range(3)
            for m, value in enumerate(draw())
        ]
        settings = settings_for(risk={"subject_weight": "c"}, ensembles={"convex": {"scope": "everyone"}})
        [record] = posl.Forecaster(posl.train(observations, settings=settings)).observe(at(0, map=80))
        return record.horizons[0].candidates["smoothing"].weight

    assert weight_of_smoothing("noise") > 0.8 > 0.4 > weight_of_smoothing("walk")


def test_the_selector_scores_ensembles_on_what_they_said_before():
    values = wandering(300)
    rule = {"time_weights": "flat", "standardize": False, "update_every": 5}
    base = {"preset": "bare", "individual": {"smoothing": {"kind": "smoothing"}, "ridge": {"kind": "ridge"}}}
    ensembles = {"convex": {"method": "convex"}, "nnls": {"method": "nnls"}}
    said = {
        name: [
            r.horizons[0].forecast for r in run(series(values), base | {"risk": rule, "ensembles": {"convex": table}})
        ]
        for name, table in ensembles.items()
    }
    records = run(series(values), base | {"risk": rule | {"select_among": "all"}, "ensembles": ensembles})
    said |= {
        name: [r.horizons[0].candidates[name].prediction for r in records] for name in records[0].horizons[0].candidates
    }
    for now in range(20, 300):
        updated = now - now % 5
        risk = {
            name: np.sum((np.array(each[: updated - 4]) - values[5 : updated + 1]) ** 2) for name, each in said.items()
        }
        ahead = records[now].horizons[0]
        assert risk[ahead.selected] == pytest.approx(min(risk.values()))
        assert ahead.forecast == pytest.approx(said[ahead.selected][now])
    assert len({record.horizons[0].selected for record in records}) > 1


def test_the_historical_and_the_individual_super_learner_keep_to_their_own():
    for over in "historical", "individual":
        settings = posl.load_settings(QUICK | without_rivals({"ensembles": {"convex": {"over": over}}}))
        model = posl.train(simulate_ward(3, 150), settings=settings)
        candidates = posl.Forecaster(model).observe_many(series(wandering(50)))[-1].horizons[0].candidates
        assert sum(candidates[name].weight for name in getattr(settings, over)) == pytest.approx(1)


def test_a_binary_target_gets_probabilities_with_near_the_least_log_loss():
    random, states = np.random.default_rng(0), [0.0]
    for _ in range(5999):
        states.append(float(random.random() < (0.8 if states[-1] else 0.1)))
    config = {
        "target": "ventilated",
        "horizons": [1],
        "signals": {"ventilated": [0, 1]},
        "risk": {"loss": "log", "window": 100},
    }
    observations = [at(m % 1000, str(m // 1000), ventilated=state) for m, state in enumerate(states)]
    model = posl.train(observations[:5000], settings=posl.load_settings(QUICK | config))
    p, outcome = posl.forecast(observations[5000:], model)["forecast"].to_numpy()[:-1], np.array(states[5001:])

    def log_loss(p):
        return -np.log(np.where(outcome == 1, p, 1 - p)).mean()

    assert log_loss(p) < 1.05 * log_loss(np.where(states[5000:-1], 0.8, 0.1))


def followers(pairs, seed, steps=300):
    """In each pair, the second subject repeats the first one's noise, two steps later."""
    random, observations = np.random.default_rng(seed), []
    noise = random.normal(80, 5, (pairs, steps + 2))
    for m in range(steps):
        for pair in range(pairs):
            baseline = {"room": f"room-{pair}"} if m == 0 else {}
            observations += [
                at(m, f"{pair}-{role}", baseline=baseline, map=noise[pair, m + lead])
                for role, lead in [("leads", 2), ("follows", 0)]
            ]
    return observations


LINKED = QUICK | {
    "link_by": "room",
    "horizons": [1],
    "individual": {"ridge_slow": {"inputs": ["linked_gap.level"], "outlier": 50, "penalty": 1}},
}


def test_linked_subjects_learn_from_each_other_s_past():
    observations = followers(2, seed=0)

    def error(config):
        said = posl.forecast(observations, settings=posl.load_settings(config)).query("subject_id == '0-follows'")
        return np.mean((said["forecast"].to_numpy()[100:-1] - said["last_value"].to_numpy()[101:]) ** 2)

    assert error(LINKED | {"risk": {"prior_steps": 0}}) < 0.1 * error({"horizons": [1]})


def test_links_depend_neither_on_order_within_a_step_nor_on_other_groups():
    observations = followers(2, seed=0, steps=40)
    model = posl.train(followers(4, seed=1, steps=60), settings=posl.load_settings(LINKED))
    reordered = sorted((o for o in observations if o.subject_id.startswith("0")), key=lambda o: (o.time, o.subject_id))
    expected = [r for r in run(observations, LINKED, model) if r.subject_id == "0-follows"]
    assert [r for r in run(reordered, LINKED, model) if r.subject_id == "0-follows"] == expected


def test_a_refit_uses_all_that_came_before_its_time_and_nothing_after():
    ward = simulate_ward(4, 300)
    times = [ward[len(ward) // 3].time, ward[2 * len(ward) // 3].time]
    settings = posl.load_settings(QUICK)
    said = posl.forecast(ward, settings=settings, refit_at=times)
    expected = [posl.train([o for o in ward if o.time < time], settings=settings).id for time in times]
    assert said.loc[said["time"] < times[0], "model_id"].isna().all()
    assert set(said.loc[said["time"].between(*times, inclusive="left"), "model_id"]) == {expected[0]}
    assert set(said.loc[said["time"] >= times[1], "model_id"]) == {expected[1]}
    with pytest.raises(posl.PoslError, match=r"the refit at 2021-01-01.* no observations"):
        posl.forecast(series([80.0]), refit_at=[START])


@pytest.mark.parametrize("quantile", [0.1, 0.5, 0.9, 0.99])
def test_under_the_pinball_loss_the_forecast_is_that_quantile(quantile):
    values = 70 + np.random.default_rng(0).exponential(5, 4000)
    settings = posl.load_settings({"risk": {"loss": "pinball", "quantile": quantile, "window": 30}})
    forecasts = posl.forecast(series(values), settings=settings)[500:-5]
    assert (values[505:] < forecasts["forecast"]).mean() == pytest.approx(quantile, abs=0.015)
    assert forecasts["forecast"].median() == pytest.approx(70 - 5 * np.log(1 - quantile), rel=0.03)
    assert forecasts["forecast"].between(forecasts["lower"], forecasts["upper"]).all()
