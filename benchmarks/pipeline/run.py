"""The pipeline on Kafka, with a local broker on the same cores. All parts together take about 55 minutes."""

import argparse
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

sys.path.insert(1, str(Path(__file__).parents[1]))

import backlog
import first_release
import restarts
from common import Row, figure, note, paired, print_figures
from ward import Ward, day_old_states

import live
import posl
from posl.broker import LocalBroker

A_MILLION, WEEK_SECONDS = 1_000_000, 7 * 86_400


def peers(broker: LocalBroker, args: argparse.Namespace) -> Iterator[Row]:
    """The programs take turns, and a ratio is taken within each round, since a shared machine's speed drifts."""
    load = broker, args.backlog_subjects
    rounds = [(backlog.of_posl(*load), backlog.of_quix(*load, 3)) for _ in range(args.rounds)]
    what = "A backlog: our speed over that of Quix Streams with one River model"
    yield paired(what, (quix.wall / ours.wall for ours, quix in rounds), ".2f")
    yield paired("The same, by CPU and not by wall time", (quix.cpu / ours.cpu for ours, quix in rounds), ".2f")
    yield paired("Our worker's CPU for each observation, in µs", (ours.cpu for ours, _ in rounds), ".0f")
    yield paired("The broker's, in µs", (ours.broker_cpu for ours, _ in rounds), ".0f")
    two, last, faust = backlog.of_posl(*load, workers=2), rounds[-1][0], backlog.of_faust(*load, 1)
    yield figure("Two workers' speed over one's, in one round", f"{last.wall / two.wall:.2f}")
    yield figure(
        "Our speed over that of two Faust agents that only relay bytes, in one round", f"{faust.wall / last.wall:.1f}"
    )


def many(broker: LocalBroker, args: argparse.Namespace) -> Iterator[Row]:
    outcome = live.run(broker, args.subjects, 60 * args.minutes, visit=True)
    what, p99, peak = f"{args.subjects:,} subjects", outcome.percentile(99), outcome.peak_bytes / 1e9
    yield figure(f"{what}, once a minute: p99 of the delay", f"{p99:.2f} s")
    yield figure(
        "The median and the longest delay", f"{outcome.percentile(50):.2f} s and {outcome.percentile(100):.2f} s"
    )
    yield figure("The most observations waiting, in each minute", ", ".join(map(str, outcome.most_waiting_by_minute())))
    yield figure("The worker's peak memory", f"{peak:.2f} GB")
    for how, gap in ("joins", outcome.joined), ("leaves", outcome.left):
        yield figure(f"The longest delay when a second worker {how}", f"{gap:.1f} s")
    yield figure("Cores of the worker and of the broker", "{worker:.2f} and {broker:.2f}".format(**outcome.cores))
    yield figure("A start with an empty data folder", f"{outcome.restore_seconds:.0f} s")
    yield figure("The data folder", f"{outcome.local_bytes / 1e9:.1f} GB")
    sizes = outcome.topic_bytes
    kept = {name: sizes[name] for name in ("observations", "candidates", "forecasts", "warnings")}
    changelogs = sizes["learner_changelog"] + sizes["ensembler_changelog"]
    measured = ", ".join(f"{size:,.0f} in {name}" for name, size in (kept | {"the changelogs": changelogs}).items())
    yield figure("Bytes in Kafka for each observation", measured)
    times, rate = A_MILLION / args.subjects, A_MILLION / 60
    cores = {name: times * used for name, used in outcome.cores.items()}
    yield figure(
        "Scaled to a million subjects, with no replicas and no headroom",
        f"Workers with {cores['worker']:.0f} cores, {times * peak:.0f} GB of memory and "
        f"{times * outcome.local_bytes / 1e9:.0f} GB of disk. Brokers with {cores['broker']:.0f} cores, "
        f"{rate * sum(sizes.values()) / 1e6:.0f} MB/s of writes, and "
        f"{rate * WEEK_SECONDS * sum(kept.values()) / 1e12:.0f} TB for a week",
    )


def recovery(broker: LocalBroker, args: argparse.Namespace) -> Iterator[Row]:
    times, what = restarts.run(broker, args.subjects), f"{args.subjects:,} subjects"
    yield figure(f"{what}: from `kill -9` at the worst moment to caught up", f"{times.recovery:.1f} s")
    yield figure("Messages that it replayed", f"{times.replayed:,}")
    yield figure("A stop by SIGTERM after that", f"{times.drain:.0f} s")


def hospital(broker: LocalBroker, args: argparse.Namespace) -> Iterator[Row]:
    times, outcome = restarts.run(broker, 2000), live.run(broker, 2000, 5, visit=True)
    yield figure("2,000 subjects: from `kill -9` at the worst moment to caught up", f"{times.recovery:.1f} s")
    yield figure("Messages that it replayed", f"{times.replayed:,}")
    for how, gap in ("joins", outcome.joined), ("leaves", outcome.left):
        yield figure(f"The longest delay when a second worker {how}", f"{gap:.1f} s")


def few(broker: LocalBroker, args: argparse.Namespace) -> Iterator[Row]:
    for what, subjects, fast in ("1,000 subjects, once a minute", 1000, False), ("500, once a second", 500, True):
        for trainer in False, True:
            outcome = live.run(broker, subjects, args.seconds, fast, trainer)
            p99, median, cores = 1000 * outcome.percentile(99), 1000 * outcome.percentile(50), outcome.cores["worker"]
            measured = f"p99 {p99:.0f} ms, median {median:.0f} ms, {cores:.2f} cores"
            yield figure("The same, while the trainer fits" if trainer else what, measured)


def skew(broker: LocalBroker, args: argparse.Namespace) -> Iterator[Row]:
    partitions = posl.load_settings().kafka.partitions
    for subjects in 100_000, 1000:
        fullest = max(Counter(Ward(subjects, partitions).homes).values()) * partitions / subjects
        yield figure(f"The fullest of {partitions} partitions over the mean, with {subjects:,} ids", f"{fullest:.2f}")


PARTS = {part.__name__: part for part in (peers, many, recovery, hospital, few, skew)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=PARTS, default=list(PARTS))
    add("--backlog-subjects", type=int, default=15_000, help="for `peers`")
    add("--rounds", type=int, default=3, help="for `peers`")
    add("--subjects", type=int, default=100_000, help="for `many` and `recovery`")
    add("--minutes", type=float, default=5.5, help="for `many`, before a second worker comes")
    add("--seconds", type=float, default=66, help="for each of the four runs of `few`; at least 6")
    add("--alone", action="store_true", help="leave out the first release, which halves the time")
    args = parser.parse_args()
    day_old_states()
    rows = []
    with tempfile.TemporaryDirectory() as folder, LocalBroker(Path(folder)) as broker:
        for name in args.only:
            for row in chain(PARTS[name](broker, args), () if args.alone else first_release.rows_for(name)):
                note(" | ".join(row))
                rows.append(row)
    print_figures("On Kafka", rows)


if __name__ == "__main__":
    main()
