import pytest

import posl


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
        ({"horizons": [0]}, ">= 1"),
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
