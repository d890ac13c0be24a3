"""What monitors really send. None of it may give a NaN, a wild forecast, or a change in another subject's."""

import numpy as np
import pytest
from scipy import stats

import posl
from posl_models.ensemble.uncertainty import t4_cdf, t4_quantile
from streams import at, minutes, run, series, wandering, ward_model


def monitored(change=lambda minute, values: values, n=300):
    """An arterial line and a heart rate. `change` may alter a minute's values, or return None to drop it."""
    normal = [{"map": p, "sbp": p + 35, "dbp": p - 17, "hr": 150 - p} for p in wandering(n).tolist()]
    changed = [(minute, change(minute, values)) for minute, values in enumerate(normal)]
    return [at(minute, **values) for minute, values in changed if values is not None]


def during(first, last, **replaced):
    return monitored(lambda minute, values: values | replaced if first <= minute <= last else values)


SIGNALS = {
    "flush": during(150, 150, map=198, sbp=280, dbp=190),
    "flush at entry": during(0, 0, map=198, sbp=0, dbp=0),
    "damped": monitored(lambda m, v: v | {"sbp": v["map"] + 3, "dbp": v["map"] - 2} if 100 < m < 160 else v),
    "zeros": during(150, 170, map=0, sbp=0, dbp=0, hr=0),
    "absurd": during(150, 152, map=-1e300, sbp=1e300, hr=1e9),
    "stuck": during(20, 220, map=81.0),
    "gap of minutes": monitored(lambda m, v: None if 100 < m < 125 else v),
    "gap of hours": [*monitored(n=100), *series(wandering(100), first=700)],
    "gap of days": [*monitored(n=100), *series(wandering(100), first=5000)],
    "every other minute": monitored(lambda m, v: None if m % 2 else v),
    "late signal": monitored(lambda m, v: v if m > 200 else {"map": v["map"]}),
    "no other signal": series(wandering(300)),
    "constant": series([80.0] * 300),
    "one row": series([80.0]),
}


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize("name", SIGNALS)
def test_forecasts_stay_finite_and_near_and_others_are_untouched(name, pooled):
    model, other = ward_model() if pooled else None, series(wandering(300, seed=5), "other")
    records = run(sorted(SIGNALS[name] + other, key=lambda observation: observation.time), model=model)
    assert [record for record in records if record.subject_id == "other"] == run(other, model=model)
    answered = [record for record in records if record.subject_id == "a" and record.status == "ok"]
    assert len(answered) == len(SIGNALS[name]) - 11 * (name == "zeros")
    for record in answered:
        ahead = record.horizons[0]
        assert 20 <= ahead.lower <= ahead.forecast <= ahead.upper <= 200
        assert record.target_age >= 2 if ahead.p_below is None else 0 <= ahead.p_below <= 1
        # The pressure wanders between 65 and 95. Only a flush itself, or one that is all we know, may mislead.
        if record.last_value < 150 and not (name == "flush at entry" and record.step < 30):
            assert 60 < ahead.forecast < 100, record


def test_a_flush_is_forgotten_within_minutes():
    clean, flushed = (posl.forecast(each, ward_model())["forecast"] for each in (monitored(), SIGNALS["flush"]))
    assert flushed[150] - clean[150] < 0.8 * (198 - clean[150])
    assert (flushed - clean)[160:].abs().mean() < 1.5


@pytest.mark.parametrize(
    ("name", "minute", "quality", "age"),
    [
        ("flush", 149, "good", 0),
        ("flush", 150, "suspect", 0),
        ("damped", 130, "suspect", 0),
        ("stuck", 100, "stuck", 0),
        ("zeros", 153, "carried", 4),
    ],
)
def test_a_forecast_says_how_fresh_and_trustworthy_its_input_was(name, minute, quality, age):
    record = run(SIGNALS[name])[minute]
    assert (record.quality, record.target_age) == (quality, age)


def test_without_a_target_forecasts_stop_and_the_stream_says_so_once():
    records = run(SIGNALS["zeros"])[159:162]
    assert minutes(records) == [159, 160, 171]
    assert [(r.status, r.target_age, len(r.horizons)) for r in records] == [
        ("ok", 10, 1),
        ("no_target", 11, 0),
        ("ok", 0, 1),
    ]


def test_true_hypotension_with_a_narrow_pulse_pressure_is_believed():
    def shock(minute, values):
        pressure = max(values["map"] - 2 * max(minute - 200, 0), values["map"] - 38)
        return values if minute <= 200 else values | {"map": pressure, "sbp": pressure + 4, "dbp": pressure - 2}

    observations = monitored(shock)
    for record, observation in list(zip(run(observations, model=ward_model()), observations, strict=True))[225:]:
        assert record.last_value == observation.values["map"]
        assert record.horizons[0].forecast < 60 and record.horizons[0].p_below > 0.7


@pytest.mark.parametrize("coverage", [0.5, 0.9, 0.98])
def test_intervals_reach_their_coverage_under_skew_and_changing_spread(coverage):
    random = np.random.default_rng(0)
    values = 70 + random.exponential(np.repeat([1, 8, 2, 5], 1500))
    said = posl.forecast(series(values), settings=posl.load_settings({"coverage": coverage}))[:-5]
    missed = np.array([(values[5:] < said["lower"]).mean(), (values[5:] > said["upper"]).mean()])
    np.testing.assert_allclose(missed, (1 - coverage) / 2, atol=0.012)


def test_p_below_is_near_the_true_probability():
    values = np.random.default_rng(0).normal(70, 5, 3000)
    assert posl.forecast(series(values))["p_below"][500:].mean() == pytest.approx(stats.norm.cdf(-1), abs=0.03)


def test_the_distribution_is_students_t():
    for p in 0.001, 0.3, 0.5, 0.95:
        assert t4_quantile(p) == pytest.approx(stats.t.ppf(p, 4), abs=1e-7)
        assert t4_cdf(stats.t.ppf(p, 4)) == pytest.approx(p)


def test_each_horizon_has_weights_of_its_own_as_if_it_were_alone():
    observations = monitored()
    together = run(observations, {"horizons": [5, 10, 15]})
    for h, horizon in enumerate([5, 10, 15]):
        assert [r.horizons[h] for r in together] == [r.horizons[0] for r in run(observations, {"horizons": [horizon]})]
    assert len({ahead.candidates["smoothing"].weight for ahead in together[-1].horizons}) == 3
