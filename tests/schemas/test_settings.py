import itertools
import math
import tomllib

import msgspec
import pytest
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st

import posl
from posl.cli import main
from posl_models.learners.individual.library import KINDS
from posl_schemas.loading import as_toml, change_settings
from streams import series, wandering

TASKS = [{}, {"target": "hr"}, {"target": "load", "step_seconds": 3600, "signals": {"dose": {"kind": "held"}}}]


def leaves(table, path=()):
    """Each setting by its path. An empty table counts as one."""
    for key, value in table.items():
        yield from leaves(value, (*path, key)) if isinstance(value, dict) and value else [((*path, key), value)]


def flat(settings):
    return dict(leaves(msgspec.to_builtins(settings)))


def written(table, path, value):
    return table | {path[0]: written(table.get(path[0], {}), path[1:], value) if path[1:] else value}


@pytest.mark.parametrize(("preset", "task"), [*itertools.product(["default"], TASKS), ("paper", {}), ("bare", {})])
def test_writing_any_setting_with_its_value_changes_nothing(preset, task):
    before = posl.load_settings(task, preset)
    for path, value in flat(before).items():
        config = written(task, path, False if value is None else value)
        assert repr(posl.load_settings(config, preset)) == repr(before), path


@pytest.mark.parametrize("task", TASKS[::2])
def test_changing_any_number_or_switch_changes_nothing_else(task):
    before = flat(default := posl.load_settings(task))
    changes = {path: not value for path, value in before.items() if isinstance(value, bool)}
    changes |= {path: 0.9 * value for path, value in before.items() if isinstance(value, float)}
    changes |= {path: value - 1 if value > 1 else 2 for path, value in before.items() if type(value) is int}
    changes |= {("risk", "loss"): "huber", ("risk", "time_weights"): "flat", ("ensembles", "convex", "method"): "nnls"}
    del changes["step_seconds",]  # The seasons follow it.
    for path, value in changes.items():
        assert flat(posl.load_settings(written(task, path, value))) == before | {path: value}
        assert flat(change_settings(default, written({}, path, value))) == before | {path: value}


def test_false_takes_out_an_entry_or_unsets_a_setting():
    ensembles = {"without_history": False, "short_memory": {"decay": False}, "own": {"method": "nnls"}}
    first = posl.load_settings({"ensembles": ensembles, "link_by": "room", "risk": {"window": 9}, "codes": {"1": "hr"}})
    assert list(first.ensembles) == ["convex", "short_memory", "own"]
    assert (first.ensembles["short_memory"].decay, first.ensembles["short_memory"].prior_steps) == (None, 3)
    second = change_settings(first, {"link_by": False, "risk": {"window": False}, "codes": {"1": False}})
    assert second == posl.load_settings({"ensembles": ensembles})


def test_a_signal_keeps_its_kind_and_its_range():
    held = posl.load_settings({"signals": {"hr": {"kind": "held"}}})
    assert held.ranges["hr"] == (20, 250)
    narrower = change_settings(held, {"signals": {"hr": [30, 200]}})
    assert (narrower.ranges["hr"], narrower.context["hr"].kind) == ((30, 200), "held")
    assert change_settings(held, {"signals": {"hr": {"kind": "event"}}}).ranges["hr"] == (20, 250)
    assert change_settings(held, {"signals": {"hr": {"kind": "category"}}}).categories == {"hr"}


ODD = ["MAP", "hr", "kind", "preset", "a.b", "a\xa0b", 'say "hi"\r\n', "Loss", "", "null", "short_memory", "signals"]
NAMES = st.sampled_from(ODD) | st.text(max_size=4)
SIGNALS = [[0, math.inf], [-1, 1], {"kind": "category"}, {"kind": "held", "range": [0, 9]}, {"kind": "prediction"}]
LEARNERS = [False, {"kind": "ridge", "half_life": math.inf, "scaled": False}, {"kind": "a:B", "Deep": {"x": [1]}}]
ENSEMBLES = [False, {"decay": 0.9}, {"method": "boa", "options": {"on": False}}]


def named(known, entries):
    return st.dictionaries(st.sampled_from(known) | NAMES, st.sampled_from(entries), max_size=2)


CONFIGS = st.fixed_dictionaries(
    {"preset": st.sampled_from(["default", "bare", "paper"])},
    optional={
        "target": NAMES,
        "step_seconds": st.sampled_from([1, 3600, 86_400]),
        "threshold": st.just(False) | st.floats(-1e9, 1e9),
        "link_by": NAMES,
        "covariates": st.lists(NAMES, max_size=2),
        "signals": named(["sbp", "map"], [False, *SIGNALS]),
        "individual": named(["last_value", "smoothing"], LEARNERS),
        "historical": named(["elastic_net"], LEARNERS),
        "ensembles": named(["convex", "short_memory"], ENSEMBLES),
        "codes": named(["8867-4"], ["hr", ""]),
    },
)


@settings(max_examples=120, derandomize=True, deadline=None, phases=[Phase.generate])
@given(config=CONFIGS)
def test_the_printed_settings_are_taken_back_exactly(tmp_path_factory, config):
    try:
        chosen = posl.load_settings(config)
    except posl.PoslError:
        assume(False)
    (file := tmp_path_factory.getbasetemp() / "printed.toml").write_bytes(as_toml(chosen).encode())
    assert repr(posl.load_settings(file)) == repr(chosen)  # Unlike `==`, this sees the order of the learners.


def test_an_open_end_is_printed_as_infinite_and_none_in_a_learner_is_refused():
    chosen = posl.load_settings({"signals": {"a": [None, 1], "b": {"kind": "held", "range": [0, None]}}})
    assert posl.load_settings(tomllib.loads(as_toml(chosen))).id == chosen.id
    with pytest.raises(posl.PoslError, match="only Python can give"):
        as_toml(posl.load_settings({"individual": {"smoothing": {"odd": None}}}))


def test_the_command_prints_what_is_in_force(capsys):
    assert main(["settings", "--target", "load", "--step", "1h", "--horizon", "1d"]) == 0
    expected = posl.load_settings({"target": "load", "step_seconds": 3600, "horizons": [24]})
    assert posl.load_settings(tomllib.loads(capsys.readouterr().out)) == expected


@pytest.mark.filterwarnings("error")
def test_changes_apply_to_the_settings_of_a_model_or_a_saved_forecaster(tmp_path):
    model = posl.train(series(wandering(99)), settings={"preset": "bare", "horizons": [2], "threshold": 60})
    live, change = series(wandering(60), "other"), {"coverage": 0.5}
    expected = msgspec.structs.replace(model.settings, coverage=0.5)
    posl.Forecaster(model).save(tmp_path / "saved")
    assert posl.Forecaster(model, change).settings == expected
    assert posl.Forecaster.load(tmp_path / "saved", change).settings == expected
    assert posl.Forecaster.load(tmp_path / "saved", {"preset": "bare", "horizons": [2]}).settings.threshold == 65
    wide, narrow = (posl.predict(live, model, settings=each).iloc[0] for each in (None, change))
    assert (narrow["horizon"], narrow["forecast"]) == (2, wide["forecast"])
    assert wide["lower"] < narrow["lower"] < narrow["upper"] < wide["upper"]
    added = posl.Forecaster(model, {"individual": {"ridge_fast": {"penalty": 7}}}).settings.individual["ridge_fast"]
    assert added == posl.load_settings().individual["ridge_fast"] | {"penalty": 7}


def test_changes_never_let_a_stored_import_path_in(tmp_path):
    own = {"individual": {"own": {"kind": KINDS["smoothing"]}}}
    posl.Forecaster(settings=own).save(saved := tmp_path / "saved")
    for config in None, {"preset": "model"}:
        with pytest.raises(posl.PoslError, match="'own' imports code"):
            posl.Forecaster.load(saved, config)
    with pytest.warns(UserWarning, match="your changes apply to the default settings"):
        assert "own" not in posl.Forecaster.load(saved, {"coverage": 0.8}).settings.individual
    assert "own" in posl.Forecaster.load(saved, own).settings.individual


def test_stored_settings_carry_on_if_the_users_own_name_the_same_code(tmp_path):
    own = {"individual": {"own": {"kind": KINDS["ridge"], "penalty": 7}}}
    stored = posl.load_settings(own | {"risk": {"caution": 2}, "ensembles": {"short_memory": False}})
    posl.Forecaster(settings=stored).save(saved := tmp_path / "saved")
    assert posl.Forecaster.load(saved, own).settings == stored
    with pytest.warns(UserWarning, match="your changes apply to the default settings"):
        other = posl.Forecaster.load(saved, {"individual": {"own": {"kind": KINDS["ridge"]}}})
    assert "penalty" not in other.settings.individual["own"]


@pytest.mark.parametrize(
    ("caution", "change", "guards"),
    [
        (2, {"restraint": 0}, (0, 0.5, False)),
        (2, {"anchor": 0}, (2, 0, False)),
        (0, {"restraint": 3}, (3, 0, False)),
        (2, {"wild": 0}, (2, 0.5, True)),
        (2, {"caution": 4, "anchor": 0}, (4, 1, True)),
    ],
)
def test_a_stored_caution_gives_way_to_a_guard_that_is_set(tmp_path, caution, change, guards):
    posl.Forecaster(settings={"risk": {"caution": caution}}).save(saved := tmp_path / "saved")
    assert posl.Forecaster.load(saved, {"risk": change}).settings.risk.guards == guards


def test_a_file_changes_only_what_it_names(tmp_path):
    config = tmp_path / "posl.toml"
    config.write_text("[individual]\nsmoothing = false\nridge_fast = { penalty = 7 }\n[risk]\ndecay = 0.99\n")
    default, changed = posl.load_settings(), posl.load_settings(config)
    assert changed.individual["ridge_fast"] == default.individual["ridge_fast"] | {"penalty": 7}
    assert changed.individual.keys() == default.individual.keys() - {"smoothing"}
    assert (changed.risk.decay, changed.risk.prior_steps) == (0.99, default.risk.prior_steps)


def test_another_target_leaves_the_icu_behind():
    load = posl.load_settings({"target": "load"})
    assert (list(load.ranges), load.threshold, load.envelope) == (["load"], None, None)
    heart = posl.load_settings({"target": "hr"})
    assert (heart.ranges["hr"], heart.threshold, "map" in heart.ranges) == ((20, 250), None, True)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"horizon": 5}, "Did you mean 'horizons'"),
        ({"risk": {"decai": 0.9}}, r"under \[risk\]. Did you mean 'decay'"),
        ({"risk": {"horizons": [5]}}, "belongs at the top"),
        ({"decay": 0.9}, r"belongs under \[risk\]"),
        ({"horizons": [0]}, "entry 1 of `horizons` must be a whole number of at least 1$"),
        ({"episodes": {"lasts": 1.5}}, "`episodes.lasts` must be a whole number, with no point or exponent$"),
        ({"horizons": []}, "`horizons` must be a list with a length of at least 1$"),
        ({"coverage": False}, "`coverage` must be a number, not true or false$"),
        ({"risk": {"loss": "hubber"}}, "`risk.loss` cannot be 'hubber'. Choose from: absolute, huber"),
        ({"seasons": ["moon"]}, "cannot be 'moon'. Choose from: day, hour, week, year"),
        ({"ensembles": {"it": {"decay": 3}}}, "`ensembles.it.decay` must be a number of less than 1$"),
        ({"ensembles": {"it": {"ovr": 3}}}, r"under \[ensembles.it\]. Did you mean 'over'"),
        ({"ensembles": {"it": {"scope": "group"}}}, r"go together \(in `ensembles.it`\)$"),
        ({"signals": {"a": [1]}}, "`signals.a` must be a list with a length of 2, not 1$"),
        ({"signals": {"a": {"kind": "hold"}}}, "Choose from: .*held"),
        ({"signals": {3: [1, 2]}}, "a name in `signals` must be text, not a whole number$"),
        ({"kafka": {"topic_prefix": "a b"}}, "must have 1 to 200 of the characters A-Za-z0-9._-$"),
        ({"preset": "none"}, "lacks `target`$"),
        ({"signals": {"map": [200, 20]}}, "low to high"),
        ({"preset": "defualt"}, "Did you mean 'default'"),
        ({"individual": {"convex": {"kind": "ridge"}}}, "two are called 'convex'"),
        ({"individual": {"x": {"kind": "rigde"}}}, "Did you mean 'ridge'"),
        ({"individual": {"x": {"kind": "ridge", "penality": 1}}}, "Did you mean 'penalty'"),
        ({"individual": {"x": {"kind": "ridge", "inputs": ["lag1"]}}}, "Did you mean 'lag_1'"),
        ({"envelope": 3}, "envelope"),
        ({"signals": 3}, "signals"),
    ],
)
def test_a_wrong_setting_says_what_to_change(config, message):
    with pytest.raises(posl.PoslError, match=message):
        posl.Forecaster(settings=posl.load_settings(config))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_a_file_as_people_save_it(tmp_path, encoding):
    text = '# Réa 2\r\nTarget = "MAP"\r\nHORIZONS\xa0= 10\r\nstale-steps = "3"\r\n[Risk]\r\nLoss = " Huber"\r\n'
    (tmp_path / "posl.toml").write_bytes(text.encode(encoding))
    expected = posl.load_settings({"horizons": [10], "stale_steps": 3, "risk": {"loss": "huber"}})
    assert posl.load_settings(tmp_path / "posl.toml") == expected


def test_a_decimal_comma_is_shown_with_its_line(tmp_path):
    (tmp_path / "posl.toml").write_text("horizons = [5]\ncoverage = 0,8\n")
    with pytest.raises(posl.PoslError, match=r"line 2.*'coverage = 0,8'.*a point in decimals"):
        posl.load_settings(tmp_path / "posl.toml")
