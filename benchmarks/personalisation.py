"""Weights from covariates against pooled and per-subject ones, on Challenge 2012: MAP an hour ahead.

Every stay is forecast once, by a model that was trained on the other half of the stays.
"""

import pandas as pd
from common import NO_RIVALS, PLAIN_RISK, data_folder, print_table

import posl
from posl.scoring.scores import error_ratio
from scoring import backtest, forecasts_for

# SAPS-I and SOFA summarise the first day, so they are not known at admission.
KNOWN_AT_ADMISSION = ["age", "sex", "height_cm", "weight_kg", "icu_type"]
# Times count from admission, so the stays only seem to overlap.
BASE = {"step_seconds": 3600, "horizons": [1], "covariates": KNOWN_AT_ADMISSION, "folds": {"scheme": "subjects"}}
POOLED = {
    "Everyone": {"scope": "everyone"},
    "By ICU type": {"scope": "group", "group_by": ["icu_type"]},
    "Softmax of the covariates": {"scope": "everyone", "method": "softmax"},
    "By time since entry": {"scope": "everyone", "step_breaks": [3, 6, 12, 24]},
}
VARIANTS = {
    **{
        name: {"ensembles": NO_RIVALS | {"convex": False, name: each}, "risk": PLAIN_RISK}
        for name, each in POOLED.items()
    },
    "Each subject alone": {"ensembles": NO_RIVALS, "risk": PLAIN_RISK | {"prior_steps": 0}},
    "The default": {},
}


def hourly_vitals() -> pd.DataFrame:
    vitals = pd.read_csv(data_folder() / "challenge2012" / "vitals.csv.gz")
    vitals["map"] = vitals["map"].where(vitals["map"].between(20, 200))
    vitals["time"] = pd.Timestamp("2012-01-01", tz="UTC") + pd.to_timedelta(vitals["minute"] // 60, "h")
    signals = vitals.rename(columns={"sao2": "spo2"}).groupby(["subject_id", "time"])
    return signals[["map", "sbp", "dbp", "hr", "resp", "spo2"]].median().reset_index()


def main() -> None:
    vitals = hourly_vitals()
    subjects = pd.read_csv(data_folder() / "challenge2012" / "subjects.csv")
    halves = vitals["subject_id"] % 2
    parts: dict[str, list[pd.DataFrame]] = {name: [] for name in VARIANTS}
    for half in 0, 1:
        everything = posl.load_settings(BASE | {"ensembles": POOLED})
        model = posl.train(vitals[halves != half], subjects=subjects, settings=everything)
        for name, changes in VARIANTS.items():
            settings = posl.load_settings(BASE | changes)
            cases = backtest(vitals[halves == half], model, subjects, settings)
            parts[name].append(cases[["subject_id", "time", "horizon", "last_value", "outcome", "forecast"]])

    cases = pd.concat(parts["Everyone"], ignore_index=True)
    cases = cases.assign(**{name: forecasts_for(cases, pd.concat(each)) for name, each in parts.items()})
    print(f"{cases['subject_id'].nunique():,} stays\n")
    rows = [[name, f"{error_ratio(cases, name):.3f}", f"{error_ratio(cases, name, 'Everyone'):.4f}"] for name in parts]
    print_table(["Weights", "MSE over the last value's", "Over that of everyone's weights"], rows)


if __name__ == "__main__":
    main()
