"""Show the pipeline's topics, lag, workers, model, recent rejects and dark beds.

It asks Kafka alone and changes nothing. It exits 1 if something is wrong, and says what.
"""

import argparse

from posl.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--max-wait",
        type=options.positive_number,
        default=60,
        metavar="SECONDS",
        help="for which a message may wait before that counts as wrong (default: %(default)s)",
    )
    options.add_brokers(parser)
    options.add_settings(parser)


def run(args: argparse.Namespace) -> int:
    from posl.live.status import describe, problems, risks, unknowns
    from posl_agents.kafka.survey import take_survey

    settings, clients, topics = options.connect(args, "status", create=False)
    survey = take_survey(clients, topics, settings.idle_seconds)
    wrong = [f"WRONG: {problem}." for problem in problems(survey, settings, args.max_wait)]
    verdict = [*(f"Not known: {unknown}." for unknown in unknowns(survey, settings)), *wrong] or ["Nothing is wrong."]
    print(*describe(survey), *(f"Warning: {risk}." for risk in risks(survey)), *verdict, sep="\n")
    return 1 if wrong else 0
