"""The default preset beside its peers and its own parts: trained on each `history`, and scored on other subjects.

With --folds, scores it on `history` itself by folds of subjects, which is how the defaults are chosen.
With --context, says what the treatments of `cuff` and the meals of `glucose` add.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import peers
from common import NO_RIVALS, PLAIN_RISK, environment, print_table
from sklearn.metrics import roc_auc_score
from tasks import PANELS, Task
from threadpoolctl import threadpool_limits

import posl
from posl.evaluation.methods import OTHERS, PARTS, UNPERSONALISED
from posl.scoring.scores import by_subject, error_ratio, totals
from scoring import backtest, forecasts_for, scorable

FOLDS = 3
THRESHOLD = 65
# This uses the default's model, since what the settings leave out is simply not asked.
PLAIN = (
    "posl without rivals and adapted learners",
    {"ensembles": NO_RIVALS, "risk": PLAIN_RISK, "adapted": {"adapted_ridge": False}},
)
CONTEXT = {"cuff": {"vasopressor": "held", "sedation": "held"}, "glucose": {"meal": "event"}}

Tables = dict[str, dict[str, str]]  # By title and row: the cells of one column.


def tables_of(task: Task, recording: pd.DataFrame, cases: pd.DataFrame, others: dict[str, pd.DataFrame]) -> Tables:
    cases = cases.assign(**{name: forecasts_for(cases, table) for name, table in others.items()})
    rivals = {name.capitalize(): column for name, column in OTHERS.items() if column != "last_value"}
    rivals |= {name: name for name in others}
    parts = {part.capitalize(): pair for part, pair in PARTS.items()} | {"Both": ("forecast", OTHERS[UNPERSONALISED])}
    return {
        "MSE over the last value's": {
            name: f"{error_ratio(cases, column).value:.3f}" for name, column in ({"posl": "forecast"} | rivals).items()
        },
        "posl's MSE over that of": {
            name: f"{error_ratio(cases, 'forecast', each):.3f}" for name, each in rivals.items()
        },
        "MSE with a part over that without": {name: f"{error_ratio(cases, *pair):.3f}" for name, pair in parts.items()},
        "Share of the steps forecast": {name: f"{cases[each].notna().mean():.2f}" for name, each in rivals.items()},
        "posl": {
            name: f"{value:.3f}" if value < 100 else f"{value:,.0f}"
            for name, value in details(task, recording, cases).items()
        },
    }


def details(task: Task, recording: pd.DataFrame, cases: pd.DataFrame) -> dict[str, float]:
    subjects, lower, upper, outcome = by_subject(totals(cases)), cases["lower"], cases["upper"], cases["outcome"]
    figures = {
        "Answered": forecasts_for(scorable(task, task.grids(recording)), cases).notna().mean(),
        "Worst subject's MSE ratio": subjects["mse_ratio"].max(),
        "MAE ratio": error_ratio(cases, power=1).value,
        "Coverage": subjects["coverage"].mean(),
        "Lowest subject's": subjects["coverage"].min(),
        "Interval score": (upper - lower + 20 * np.maximum(lower - outcome, outcome - upper).clip(lower=0)).mean(),
    }
    if task.name == "icu":
        at_risk = cases[cases["last_value"] >= THRESHOLD]
        onset = at_risk["outcome"] < THRESHOLD
        figures["Onset AUROC"] = roc_auc_score(onset, at_risk["p_below"])
        figures["That of the current MAP"] = roc_auc_score(onset, -at_risk["last_value"])
        figures["Onsets forecast over seen"] = at_risk["p_below"].mean() / onset.mean()
    return figures


def confirm(task: Task) -> dict[str, Tables]:
    model = posl.train(task.read("history"), subjects=task.subjects, settings=task.settings())
    theirs, columns = peers.forecasts_of(task), {}
    for column, name in task.lives.items():
        live = task.read(name)
        others = {
            PLAIN[0]: posl.forecast(live, model, subjects=task.subjects, settings=task.settings(**PLAIN[1])),
            "posl with no pooled model": posl.forecast(live, subjects=task.subjects, settings=task.settings()),
        }
        cases = backtest(live, model, task.subjects, task.settings())
        columns[column] = tables_of(task, live, cases, others | theirs[name])
    return columns


def cross_validate(task: Task) -> dict[str, Tables]:
    history, ours, plain = task.read("history"), [], []
    fold = pd.factorize(history["subject_id"])[0] % FOLDS
    for k in range(FOLDS):
        model = posl.train(history[fold != k], subjects=task.subjects, settings=task.settings())
        ours.append(backtest(history[fold == k], model, task.subjects, task.settings()))
        plain.append(
            posl.forecast(history[fold == k], model, subjects=task.subjects, settings=task.settings(**PLAIN[1]))
        )
    cases = pd.concat(ours, ignore_index=True)
    return {next(iter(task.lives)): tables_of(task, history, cases, {PLAIN[0]: pd.concat(plain)})}


def with_and_without_context(task: Task) -> dict[str, Tables]:
    kinds, live, methods = CONTEXT[task.name], task.read("live"), {}
    declared = {name: {"kind": kind} for name, kind in kinds.items()}
    for method, signals in ("posl", declared), ("As measurements", {}), ("Left out", dict.fromkeys(kinds, False)):
        settings = task.settings(signals=task.config["signals"] | signals)
        model = posl.train(task.read("history"), subjects=task.subjects, settings=settings)
        methods[method] = backtest(live, model, task.subjects, settings)
    return {task.name: tables_of(task, live, methods.pop("posl"), methods)}


def quietly() -> None:
    warnings.simplefilter("ignore")  # Of unused columns, and of the subjects that only the other file has.
    threadpool_limits(1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", metavar="TASK", help=f"icu, {', '.join(PANELS)} (default: all)")
    parser.add_argument("--folds", action="store_true")
    parser.add_argument("--context", action="store_true")
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    study = with_and_without_context if args.context else cross_validate if args.folds else confirm
    tasks = list(map(Task.named, args.tasks or (CONTEXT if args.context else ("icu", *PANELS))))
    if study is confirm:
        environment("nixtla", peers.NIXTLA)
    with ProcessPoolExecutor(args.jobs, initializer=quietly) as pool:
        columns = {column: tables for result in pool.map(study, tasks) for column, tables in result.items()}
    for title in next(iter(columns.values())):
        cells = pd.DataFrame({column: tables[title] for column, tables in columns.items()}).fillna("")
        print_table([title, *columns], cells.reset_index().to_numpy().tolist())


if __name__ == "__main__":
    main()
