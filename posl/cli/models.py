"""List, pin, roll back or publish the pipeline's pooled models.

Learners use the pinned model, or else the newest. Running workers follow within seconds.
"""

import argparse
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

from posl.cli import options
from posl_schemas.errors import PoslError

if TYPE_CHECKING:
    from posl_agents.kafka.model_topic import Catalogue, ModelTopic
    from posl_schemas.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = {
        "list": "show the published models, the newest first (the default)",
        "pin": "use this model, whatever is published later",
        "unpin": "use the newest model again",
        "rollback": "pin the model before the one in use, or else the starter",
        "publish": "make a model from `posl train` the newest, without judging it",
        "create-topics": "create the pipeline's topics that are missing",
    }
    _add_options(parser)
    choices = parser.add_subparsers(dest="action", metavar="ACTION")
    for name, description in actions.items():
        # A default here would undo the same option given before the action.
        action = choices.add_parser(name, help=description, description=description, argument_default=argparse.SUPPRESS)
        if name == "pin":
            action.add_argument("id", metavar="ID", help="a model's id, or its first characters")
        elif name == "publish":
            action.add_argument("file", type=Path, metavar="FILE", help="a model's file, or starter")
        _add_options(action)


def _add_options(parser: argparse.ArgumentParser) -> None:
    options.add_brokers(parser)
    options.add_settings(parser)


def run(args: argparse.Namespace) -> None:
    from posl_agents.kafka.model_topic import ModelTopic

    connect = options.connect if args.action in ("publish", "create-topics") else options.connect_or_set_up
    settings, clients, topics = connect(args, "operator")
    topic = ModelTopic(clients, topics)
    models = _Models(topic, topic.catalogue(), settings)
    match args.action:
        case "pin":
            models.pin(args.id)
        case "unpin":
            models.unpin()
        case "rollback":
            models.roll_back()
        case "publish":
            models.publish(args.file)
        case "create-topics":
            print(f"The topics of the prefix {topics.prefix!r} are ready.")
        case _:
            models.show()


class _Models:
    def __init__(self, topic: "ModelTopic", catalogue: "Catalogue", settings: "Settings") -> None:
        self._topic, self._catalogue, self._settings = topic, catalogue, settings

    def show(self) -> None:
        catalogue = self._catalogue
        if not catalogue.models:
            print("No model has been published.")
            return
        in_use = self._first_usable(catalogue.preferred)
        passed_over = catalogue.preferred[: catalogue.preferred.index(in_use) if in_use else None]
        row = "{:16}  {:19}  {:>6}  {:>7}  {:>8}  {}".format
        print(row("id", "published (UTC)", "score", "to beat", "subjects", "state"))
        for name, pointer in catalogue.models.items():
            when = f"{datetime.fromtimestamp(pointer.published_at, UTC):%Y-%m-%d %H:%M:%S}"
            scores = pointer.scores
            figures = (f"{scores.new:.4f}", f"{scores.current:.4f}", scores.subjects) if scores else ("-", "-", "-")
            states = {"in use": name == in_use, "pinned": name == catalogue.pinned, "unusable": name in passed_over}
            print(row(name, when, *figures, ", ".join(state for state, holds in states.items() if holds)).rstrip())

    def pin(self, prefix: str) -> None:
        name = self._catalogue.find(prefix)
        try:
            self._topic.load(self._catalogue, name, self._settings)
        except PoslError as error:
            raise PoslError(f"cannot pin {name} (are these the workers' settings?): {error}") from None
        self._topic.pin(self._catalogue, name)
        print(f"Pinned {name}. It stays in use until `posl models unpin`.")

    def unpin(self) -> None:
        self._topic.unpin()
        pinned = self._catalogue.pinned
        print(f"Unpinned {pinned}. The newest model is in use." if pinned else "No model was pinned.")

    def roll_back(self) -> None:
        names = list(self._catalogue.models)
        if (in_use := self._first_usable(self._catalogue.preferred)) is None:
            raise PoslError("there is nothing to roll back: no published model fits these settings")
        if earlier := self._first_usable(names[names.index(in_use) + 1 :]):
            self.pin(earlier)
        else:
            self._return_to_starter(in_use)

    def _return_to_starter(self, in_use: str) -> None:
        from posl_models.pooled.model import STARTER_FILE, PooledModel, starter_ids

        starter, refusal = (
            PooledModel.load(STARTER_FILE),
            f"there is nothing to roll back to: {in_use} is the oldest usable model",
        )
        if in_use in starter_ids():
            raise PoslError(refusal)
        try:
            starter.check(self._settings)
        except PoslError:
            raise PoslError(f"{refusal}, and the starter does not fit these settings") from None
        self._topic.pin_unpublished(starter)
        print(f"Pinned the starter, {starter.id}. It stays in use until `posl models unpin`.")

    def publish(self, file: Path) -> None:
        from posl_models.pooled.model import PooledModel

        model = PooledModel.load(file)
        model.check(self._settings)
        self._topic.publish(model)
        self._topic.tidy()
        print(f"Published {model.id}.")
        if self._catalogue.pinned not in (None, model.id):
            print(f"The pinned model {self._catalogue.pinned} stays in use until `posl models unpin`.")

    def _first_usable(self, names: Iterable[str]) -> str | None:
        for name in names:
            try:
                self._topic.load(self._catalogue, name, self._settings)
            except PoslError:
                continue
            return name
        return None
