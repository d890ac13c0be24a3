"""How well episodes of low MAP are foreseen, beside the current MAP. `--folds` adds folds of `history`."""

import sys
import warnings

import pandas as pd
from common import default_model, print_table
from tasks import Task

import posl
from posl.engine.driver import Driver
from posl.readers.inputs import from_frame
from posl.scoring.steps import replay
from posl.scoring.warnings import Episodes, Warnings, score_episodes
from posl_schemas.settings import Settings

FOLDS = 3
Parts = list[tuple[pd.DataFrame, posl.PooledModel | None]]  # Recordings, each with the model that serves it.


def scores_of(parts: Parts, settings: Settings) -> Episodes:
    steps = pd.concat(replay(Driver(model, settings), from_frame(data, None, settings)) for data, model in parts)
    return score_episodes(steps[steps["horizon"] == settings.horizons[0]], settings)


def probability_row(scores: Episodes) -> list[str]:
    said = scores.p_episode
    return [
        f"{scores.scored} of {scores.recorded}",
        f"{said.auroc:.2f}; {said.auroc_current_value.value:.2f}",
        f"{said.auroc_within:.2f}; {said.auroc_within_current_value.value:.2f}",
        f"{said.brier.value:.4f}; {said.brier_constant.value:.4f}",
        f"{said.rate_forecast.value / said.rate.value:.2f}",
    ]


def warnings_row(scores: Warnings) -> list[str]:
    return [
        f"{scores.caught:.0%}",
        f"{scores.true:.0%}",
        f"{scores.false_a_day:.1f}",
        f"{scores.time_under_warning:.0%}",
        f"{scores.lead_seconds / 60:.0f} min",
    ]


def main() -> None:
    warnings.simplefilter("ignore")
    task, model = Task.named("icu"), posl.PooledModel.load(default_model())
    runs = {
        f"`{name}`{how}": [(task.read(name), each)]
        for name in task.lives.values()
        for how, each in [("", model), (", no model", None)]
    }
    if "--folds" in sys.argv:
        history = task.read("history")
        fold = pd.factorize(history["subject_id"])[0] % FOLDS
        runs["`history`, by folds"] = [(history[fold == k], posl.train(history[fold != k])) for k in range(FOLDS)]
    scores = {title: scores_of(parts, model.settings) for title, parts in runs.items()}

    header = [
        "AUROC; current MAP's",
        "Within patients; current MAP's",
        "Brier; a constant's",
        "Said over true rate",
    ]
    rows = [[title, *probability_row(each)] for title, each in scores.items()]
    print_table(["Recording", "Episodes scored", *header], rows)

    rows = []
    for title, each in scores.items():
        rows.append([title, "posl", *warnings_row(each.published.warnings)])
        if runs[title][0][1]:
            rows.append([title, f"MAP up to {each.published.limit:.1f}", *warnings_row(each.published.current_value)])
            rows.append([title, "Always on", *warnings_row(each.always_on)])
    print_table(["Recording", "Warnings", "Caught", "True", "False a bed-day", "Time under warning", "Lead"], rows)


if __name__ == "__main__":
    main()
