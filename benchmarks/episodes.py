"""How well episodes of low MAP are foreseen, beside the current MAP. `--folds` adds folds of `history`."""

import sys
import warnings

import pandas as pd
from common import default_model, print_table
from tasks import Task

import posl
from posl.engine.driver import Driver
from posl.readers.inputs import from_frame
from posl.report.episodes import score_episodes
from posl.scoring.steps import replay
from posl_schemas.settings import Settings

FOLDS = 3


def row(title: str, settings: Settings, parts: list[tuple[pd.DataFrame, posl.PooledModel | None]]) -> list[str]:
    """`parts` are recordings, each with the model that serves it."""
    steps = [replay(Driver(model, settings), from_frame(data, None, settings)) for data, model in parts]
    scores = score_episodes(pd.concat(steps), settings)
    published = scores.published
    return [
        title,
        f"{scores.count}",
        f"{scores.auroc:.3f}",
        f"{scores.auroc_current_value:.3f}",
        f"{scores.rate_forecast / scores.rate:.2f}",
        f"{published.caught:.2f}",
        f"{published.lead_seconds / 60:.0f} min",
        f"{published.false_a_day:.1f}",
    ]


def main() -> None:
    warnings.simplefilter("ignore")
    task, model = Task.named("icu"), posl.PooledModel.load(default_model())
    settings, rows = model.settings, []
    for name in task.lives.values():
        rows += [
            row(f"`{name}`{how}", settings, [(task.read(name), each)])
            for how, each in [("", model), (", no model", None)]
        ]
    if "--folds" in sys.argv:
        history = task.read("history")
        fold = pd.factorize(history["subject_id"])[0] % FOLDS
        folds = [(history[fold == k], posl.train(history[fold != k])) for k in range(FOLDS)]
        rows.append(row("`history`, by folds", settings, folds))
    header = ["Episodes", "AUROC", "Current MAP's", "Forecast over true rate", "Warned of", "Lead", "False a bed-day"]
    print_table(["Recording", *header], rows)


if __name__ == "__main__":
    main()
