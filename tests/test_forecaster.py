"""A forecaster loses nothing to a wrong assignment or to a callback that raises."""

import msgspec
import pytest

import posl
from posl_schemas.errors import Caveat
from streams import at

BEDS = [at(minute, bed, map=85 if minute < 10 else 50) for minute in range(20) for bed in "abc"]
LATER = [at(20, bed, map=50) for bed in "abc"]


@pytest.fixture(scope="module")
def undisturbed():
    events = []
    forecasts = posl.Forecaster(on_warning=events.append).observe_many(BEDS + LATER)
    assert len(events) >= 3
    return forecasts, events


def test_a_model_is_assigned_as_the_constructor_takes_it_and_the_saved_file_loads(tmp_path):
    starter = posl.PooledModel.load("starter")
    starter.save(file := tmp_path / "model")
    forecaster = posl.Forecaster()
    for given, expected in ("starter", starter.id), (None, None), (file, starter.id), (starter, starter.id):
        forecaster.model = given
        forecaster.save(tmp_path / "state")
        [record] = posl.Forecaster.load(tmp_path / "state").observe(BEDS[0])
        assert record.model_id == expected


@pytest.mark.parametrize(
    ("model", "error", "words"),
    [("starter", posl.PoslError, "horizons"), (5, posl.PoslError, "not a int"), ("no.model", OSError, "no.model")],
)
def test_a_model_that_does_not_fit_is_refused_before_anything_changes(model, error, words):
    forecaster = posl.Forecaster(settings={"horizons": [3]})
    forecaster.observe_many(BEDS)
    twin = forecaster.copy()
    with pytest.raises(error, match=words):
        forecaster.model = model
    assert forecaster.model is None
    assert forecaster.observe_many(LATER) == twin.observe_many(LATER) != []


def test_an_assigned_model_that_fits_in_part_is_warned_of():
    forecaster = posl.Forecaster(settings={"horizons": [3, 5]})
    with pytest.warns(Caveat, match=r"not trained for the horizons \[3\]"):
        forecaster.model = "starter"


def test_what_would_not_load_replaces_no_file(tmp_path):
    posl.Forecaster().save(file := tmp_path / "state")
    good = file.read_bytes()
    miscounted = posl.Forecaster()
    miscounted.rejects["late"] = 0.5
    for forecaster in miscounted, posl.Forecaster(settings=msgspec.structs.replace(miscounted.settings, jump_steps=0)):
        with pytest.raises(posl.PoslError, match="is left as it was"):
            forecaster.save(file)
    assert (file.read_bytes(), list(tmp_path.iterdir())) == (good, [file])


def test_the_rejects_may_be_reset_with_a_plain_dictionary():
    forecaster = posl.Forecaster()
    forecaster.rejects = {}
    assert len(forecaster.observe_many([at(0, "a", map=80), at(0, "a", map=70)])) == 1
    assert forecaster.rejects == {"conflict": 1}


def test_a_callback_that_raises_loses_no_forecast_no_event_and_no_error(undisturbed):
    told = []

    def page(event):
        told.append(event)
        raise ConnectionError(event.subject_id)

    forecaster = posl.Forecaster(on_warning=page)
    with pytest.raises(ConnectionError) as caught:
        forecaster.observe_many(BEDS + LATER)
    assert caught.value.args == ("a",)
    assert all(f"ConnectionError('{bed}')" in "".join(caught.value.__notes__) for bed in "bc")
    assert (forecaster.observe_many([]), told) == undisturbed
    assert forecaster.observe_many([]) == []


def test_what_an_interrupt_kept_back_comes_first_even_after_saving(undisturbed, tmp_path):
    told = []

    def interrupt(event):
        told.append(event)
        raise KeyboardInterrupt

    forecaster = posl.Forecaster(on_warning=interrupt)
    with pytest.raises(KeyboardInterrupt):
        forecaster.observe_many(BEDS)
    assert len(told) == 1
    forecaster.save(tmp_path / "state")
    loaded = posl.Forecaster.load(tmp_path / "state")
    loaded.on_warning = told.append
    assert (loaded.observe_many(LATER), told) == undisturbed


def test_a_copy_made_by_the_callback_repeats_no_forecast():
    copies = []
    forecaster = posl.Forecaster(on_warning=lambda _: copies.append(forecaster.copy()))
    assert len(forecaster.observe_many(BEDS)) == len(BEDS)
    assert copies[0].observe_many([]) == []
