"""Steps of the calendar, the yearly season, holidays and plans, as a user meets them. pandas is the reference."""

import warnings

import msgspec
import numpy as np
import pandas as pd
import pytest

import posl
from offline import Seat, forecasts_of, messages, passed_on
from posl.cli import main
from posl.readers.inputs import from_frame
from posl_agents.roles.vigil import Vigil
from posl_models.features.time.grid import Grid
from posl_schemas.errors import PoslError
from posl_schemas.spans import DAY, Span
from streams import PLANNED, QUICK, shops

BARE = {"preset": "bare"}
FREQUENCIES = {
    **{"MS": "1mo", "ME": "1mo", "2MS": "2mo", "QS": "3mo", "QE": "3mo", "QE-JAN": "3mo", "YS": "1y", "YE-JUN": "1y"},
    **{"B": "1bd", "D": "1d", "W-WED": "1w", "4W": "4w", "30D": "30d", "52W": "52w"},
}


def series(times):
    return pd.Series(100.0 + np.arange(len(times)) % 7, times, name="sales")


def errors(forecasts, table):
    outcomes = table.assign(target_time=table["time"].dt.tz_localize("UTC")).drop(columns="time")
    return forecasts.merge(outcomes).eval("error = forecast - sales")


@pytest.mark.parametrize("zone", [None, "America/New_York", "Asia/Tokyo"])
@pytest.mark.parametrize("frequency", FREQUENCIES)
def test_the_step_is_found_and_every_forecast_is_for_a_date_of_the_series(frequency, zone):
    times = pd.date_range("1965-01-20", periods=43, freq=frequency)
    expected = times.tz_localize(zone or "UTC").tz_convert("UTC")
    for step in None, FREQUENCIES[frequency], frequency, times.freq:
        said = posl.forecast(series(times[:40]), settings=BARE, step=step, horizon=3, timezone=zone)
        assert list(said["time"]) == list(expected[:40])
        assert list(said["target_time"]) == list(expected[3:])


def test_gaps_and_uneven_days_do_not_hide_the_calendar():
    months = pd.date_range("2020-01-01", periods=30, freq="WOM-3FRI").delete([4, 5, 11])
    said = posl.forecast(series(months), settings=BARE, horizon=1)
    assert list(said["time"].dt.strftime("%Y-%m-%d")) == list(months.strftime("%Y-%m-01"))
    weekdays = pd.bdate_range("2024-01-01", "2024-02-02").delete([0, 10])
    assert posl.predict(series(weekdays), settings=BARE, horizon=1)["target_time"][0].day_name() == "Monday"


@pytest.mark.parametrize(
    ("step", "horizon", "steps"), [("1mo", "1y", 12), ("3mo", "2Q", 2), ("1bd", "2w", 10), ("B", "3bd", 3)]
)
def test_horizons_in_the_calendar_s_units(step, horizon, steps):
    said = posl.forecast(series(pd.bdate_range("2024-01-01", periods=1)), step=step, horizon=horizon)
    assert list(said["horizon"]) == [steps]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"step": "1M"}, "write 1mo or 1min"),
        ({"horizon": "3M"}, "write 3mo or 3min"),
        ({"step": "1ms"}, "no length of time"),
        ({"step": "1.5mo"}, "no length of time"),
        ({"horizon": "30d"}, "no fixed number of steps of 1 month"),
        ({"settings": {"seasons": ["week"]}}, "no season 'week'"),
        ({"settings": {"step_seconds": 60, "step_unit": "month"}}, "step = "),
        ({"settings": {"holidays": "Atlantis"}}, "no country"),
        ({"settings": {"holidays": "US-ZZ"}}, "no region 'ZZ'"),
        ({"future": pd.DataFrame({"time": ["2030-01-01"], "promo": [1]})}, 'promo = { kind = "planned" }'),
    ],
)
def test_what_is_unclear_is_refused(keywords, message):
    with pytest.raises(PoslError, match=message):
        posl.forecast(series(pd.date_range("2020-01-01", periods=9, freq="MS")), **keywords)


def test_a_step_of_days_on_monthly_readings_is_told_of():
    with pytest.warns(UserWarning, match="1mo"):
        posl.forecast(series(pd.date_range("2020-01-01", periods=9, freq="MS")), step="31d")


@pytest.mark.parametrize(("first", "stride", "step"), [(1, 1, None), (-4, 1, 1), (0, 5, None)])
def test_numbered_steps_come_back_as_numbers(first, stride, step):
    numbers = first + stride * np.arange(80)
    table = pd.DataFrame({"unique_id": "a", "ds": numbers, "y": np.sin(numbers)})
    model = posl.train(table, settings=QUICK | {"seasons": [4]}, step=step, horizon=2)
    with warnings.catch_warnings(action="ignore"):  # That it was trained on them.
        said = posl.forecast(table, model)
    assert (list(said["time"]), list(said["target_time"])) == (list(numbers), list(numbers + 2 * stride))
    with pytest.raises(PoslError, match="only numbered"):
        posl.forecast(table.assign(ds=pd.date_range("2024-01-01", periods=80)), model)


@pytest.mark.parametrize(("suffix", "read"), [("csv", pd.read_csv), ("parquet", pd.read_parquet)])
def test_numbered_steps_are_written_as_numbers(suffix, read, tmp_path):
    (file := tmp_path / "in.csv").write_text("ds,y\n1,5\n2,6\n3,7\n")
    out = tmp_path / f"out.{suffix}"
    assert main(["forecast", str(file), "--target", "y", "--horizon", "1", "--out", str(out)]) == 0
    assert list(read(out)["target_time"]) == [2, 3, 4]


def test_what_is_stored_refuses_another_kind_of_step(tmp_path):
    daily, weekdays = (posl.load_settings(QUICK | {"target": "sales", "step": step}) for step in ("1d", "1bd"))
    assert daily.step_seconds == weekdays.step_seconds
    with pytest.raises(PoslError, match="1bd"):
        posl.train(shops("D", 80)[["subject_id", "time", "sales"]], settings=daily).check(weekdays)
    posl.Forecaster(settings=weekdays).save(tmp_path / "saved")
    assert posl.Forecaster.load(tmp_path / "saved").settings.step == Span(DAY, "business_day")
    with pytest.raises(PoslError, match="1bd"):
        posl.Forecaster.load(tmp_path / "saved", {"step": "1d"})
    with pytest.raises(PoslError, match="1bd"):
        Seat.learner(weekdays, tmp_path / "after", Seat.learner(daily, tmp_path / "before").commit())


def test_a_weekend_is_no_silence():
    vigil = Vigil(posl.load_settings({"step": "1bd"}), 0, {})
    vigil.hear(["a"], [0], 0)
    assert [vigil.take_overdue(days * DAY) for days in (4, 5)] == [[], ["a"]]


@pytest.mark.parametrize(("step", "last", "following"), [("1bd", "03-01", "03-04"), ("1mo", "03-31", "04-30")])
def test_a_warning_that_ends_with_the_stay_ends_at_a_step_of_the_calendar(step, last, following):
    settings, events = posl.load_settings(BARE | {"step": step}), []
    forecaster = posl.Forecaster(settings=settings, on_warning=events.append)
    forecaster.observe({"subject_id": "a", "time": f"2024-{last}T00:00:00Z", "values": {"map": 80}})
    driver = forecaster._driver
    driver.ensembler.fall_silent(
        driver.ensembler_states["a"], driver.learner.silence_of("a", driver.learner_states["a"], 1)
    )
    forecaster.observe({"subject_id": "a", "time": f"2024-{last}T01:00:00Z", "exit": True})
    assert (events[-1].reason, f"{events[-1].time:%m-%d}") == ("ended", following)


@pytest.mark.parametrize(("step", "season", "field"), [("1bd", "week", "day_of_week"), ("1mo", "year", "month")])
def test_the_position_in_a_season(step, season, field):
    settings = posl.load_settings({"step": step})
    times = pd.date_range("1968-01-01", periods=900, freq={"1bd": "B", "1mo": "ME"}[step], unit="s")
    position = Grid(settings).season_time(season, times.asi8) % settings.season_seconds[season]
    assert list(position // settings.step_seconds) == list(getattr(times, field) - (field == "month"))


@pytest.mark.parametrize(("frequency", "count", "horizon"), [("MS", 72, 3), ("W", 260, 8), ("D", 1800, 28)])
def test_the_year_helps_where_there_is_one_and_costs_little_elsewhere(frequency, count, horizon):
    table = shops(frequency, count, promotion=0, christmas=1)[["subject_id", "time", "sales"]]
    yearly = table.assign(sales=table["sales"] + 100 * np.cos(2 * np.pi * table["time"].dt.day_of_year / 365))
    without = {"seasons": ["week"] * (frequency == "D")}
    for data, most in (yearly, 0.8), (table, 1.05):
        said = (posl.forecast(data, settings=each, target="sales", horizon=horizon) for each in ({}, without))
        ours, theirs = ((errors(each, data)["error"][len(data) // 2 :] ** 2).mean() for each in said)
        assert ours < most * theirs


@pytest.mark.parametrize(("shift", "pooled"), [(0, False), (-300, False), (0, True)])
def test_christmas_is_forecast_from_two_past_ones(shift, pooled):
    table = shops("D", 1095, promotion=0).drop(columns="promo").eval(f"sales = sales + {shift}")
    keywords = {"settings": QUICK | {"holidays": "US"}, "target": "sales", "horizon": [1, 7]}
    model = posl.train(shops("D", 730, seed=1, promotion=0).drop(columns="promo"), **keywords) if pooled else None
    missed = errors(posl.forecast(table, model, **keywords), table).groupby("target_time")["error"].mean()
    assert missed["2023-12-25":"2023-12-31"].abs().max() < 25  # Sales fall by 210.


def test_holidays_are_counted_in_long_steps_and_keep_their_names_in_any_language(monkeypatch):
    from posl_models.features.summary.holidays import _describe
    from posl_schemas.public_holidays import holidays_in

    grid = Grid(posl.load_settings({"step": "3mo"}))
    for day in "2024-10-01", "2024-12-31":
        assert _describe("US", *grid.days_of(int(pd.Timestamp(day).timestamp())))[0] == 4
    names = holidays_in("DE-BY", 2024)
    monkeypatch.setenv("LANGUAGE", "uk")
    assert holidays_in.__wrapped__("de-by", 2024) == names


def test_a_plan_is_used_in_whichever_way_it_comes(tmp_path):
    table = shops("B", 305, christmas=1)
    is_past = table["time"] < table["time"].unique()[300]
    table.loc[~is_past, "promo"] = np.resize([0, 0, 1, 0, 0], (~is_past).sum())
    past, plan = table[is_past], table[~is_past].drop(columns="sales")
    keywords = {"settings": PLANNED, "target": "sales", "horizon": range(1, 6)}
    said = posl.predict(past, future=plan, **keywords)
    assert (said["forecast"] > 345).tolist() == (plan["promo"] == 1).tolist()

    plan.to_csv(tmp_path / "plan.csv", index=False)
    by_hand = table.assign(**{f"promo+{k}": table.groupby("subject_id")["promo"].shift(-k) for k in range(1, 6)})
    for data, future in [
        (pd.concat([past, plan]), None),
        (past, tmp_path / "plan.csv"),
        (past, plan[:5].drop(columns="subject_id")),
        (by_hand[is_past], None),
    ]:
        pd.testing.assert_frame_equal(posl.predict(data, future=future, **keywords), said)
    with pytest.warns(UserWarning, match="the plan of 'promo' ends before"):
        posl.predict(past, **keywords)


@pytest.mark.parametrize("column", ["sales", "visits", "price", "storm", "weather", "rival", "promo"])
def test_only_a_planned_column_is_seen_ahead(column):
    kinds = {"visits": "measurement", "price": "held", "storm": "event", "weather": "planned", "rival": "prediction"}
    settings = QUICK | {"signals": PLANNED["signals"] | {name: {"kind": kind} for name, kind in kinds.items()}}
    table, random = shops("D", 120), np.random.default_rng(0)
    table = table.assign(**{name: random.normal(size=len(table)) for name in [*kinds, "weather+3", "rival+3"]})
    model, cut = posl.train(table, settings=settings, target="sales", horizon=3), table["time"].unique()[100]
    changed = table.assign(**{column: table[column] + 5 * (table["time"] > cut)})
    with warnings.catch_warnings(action="ignore"):  # That it was trained on them.
        # Neither are the other columns of `future`.
        said = [posl.forecast(each, model, future=each.drop(columns="weather")) for each in (table, changed)]
    before, after = (each[each["time"] <= cut.tz_localize("UTC")] for each in said)
    assert before.equals(after) == (column != "promo")


def test_a_long_plan_is_sent_in_observations_that_kafka_takes():
    settings = posl.load_settings(BARE | PLANNED | {"target": "sales", "step": "1d", "horizons": [600]})
    sent = list(from_frame(shops("D", 610, count=1), None, settings))
    assert max(len(each.values) for each in sent) <= 512
    assert sum("+" in key for each in sent for key in each.values) == 609


@pytest.mark.parametrize(("frequency", "count"), [("ME", 60), ("B", 300)])
def test_the_pipeline_gives_the_backtest_s_forecasts_across_a_restart(frequency, count, tmp_path):
    table, settings = shops(frequency, count), QUICK | PLANNED | {"holidays": "US", "timezone": "America/New_York"}
    model = posl.train(shops(frequency, count, seed=1), settings=settings, target="sales", horizon=[1, 3])
    sent, streamed, changelogs = messages(from_frame(table, None, model.settings)), [], ((), ())
    for at, part in enumerate([sent[:100], sent[100:]]):
        learner = Seat.learner(model.settings, tmp_path / f"l{at}", changelogs[0], model)
        ensembler = Seat.ensembler(model.settings, tmp_path / f"e{at}", changelogs[1])
        streamed += forecasts_of(ensembler.take(passed_on(learner.take(part))))
        changelogs = learner.commit(), ensembler.commit()
    said = [each["forecast"] for record in streamed for each in msgspec.json.decode(record)["horizons"]]
    assert said == posl.forecast(table, model)["forecast"].tolist()


def test_data_too_short_to_show_a_year_are_forecast_as_without_one():
    history, live = (shops("D", 500, seed).drop(columns="promo") for seed in (0, 1))
    small = {"historical": {"boosted_trees": {"trees": 10}, "neural_network": False, "target_network": False}}
    models = (posl.train(history, settings=small | each, target="sales") for each in ({}, {"seasons": ["week"]}))
    np.testing.assert_allclose(*(posl.forecast(live, model)["forecast"] for model in models))
