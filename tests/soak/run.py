"""Does faults to a pipeline under load, and verifies all that it published: `make soak`."""

import argparse
import logging
import random
import re
import shutil
import signal
import statistics
import sys
import tempfile
import time
from collections import defaultdict
from functools import partial
from pathlib import Path

from posl.broker import LocalBroker
from soak import faults
from soak.launcher import COMMIT_STEPS, HANGS
from soak.processes import on_all, one_node, three_nodes
from soak.rig import Rig

IN_COMMIT = [
    (f"kill -9 in a commit, {step}", partial(faults.kill_in_commit, role=role, step=step))
    for role in ("learner", "ensembler")
    for step in COMMIT_STEPS
]
WORKER_FAULTS = [
    *IN_COMMIT,
    *[("kill -9 at random", faults.kill)] * 8,
    *[("SIGTERM", faults.terminate)] * 4,
    *[("wiped folder", faults.wipe)] * 2,
    *[("corrupt folder", faults.corrupt)] * 3,
    ("compacted changelog", faults.wipe_after_compaction),
    *[("one worker, three, one", faults.scale_out_and_in)] * 2,
    *[("paused worker", faults.pause)] * 2,
    *[("broker restart", faults.restart_broker)] * 2,
    *[(f"stuck {part}", partial(faults.hang, part=part)) for part in HANGS],
    ("full disk", faults.fill_disk),
    ("broker not up yet", faults.start_before_broker),
]
MODEL_FAULTS = [
    *[("killed trainer", faults.kill_trainer)] * 2,
    ("two trainers", faults.two_trainers),
    *[(f"{flaw} model", partial(faults.publish_bad_model, flaw=flaw)) for flaw in ("truncated", "unreadable")] * 28,
]
CLUSTER_FAULTS = [("one node of three lost", faults.lose_node)] * 2
PHASES = {
    "workers": (one_node, WORKER_FAULTS),
    "models": (one_node, MODEL_FAULTS),
    "cluster": (three_nodes, CLUSTER_FAULTS),
}


def soak(name, make_nodes, plan, folder, seed, times):
    """Returns the verdict, and adds each recovery's seconds to `times`."""
    nodes = make_nodes(folder / f"{name}-kafka")
    try:
        on_all(nodes, LocalBroker.start)
        with Rig(name, nodes, folder, seed) as rig:
            rig.recover()
            for label, fault in plan:
                restarts, rig.struck_at = rig.restarts, None
                is_over = fault(rig)
                if rig.struck_at is None:
                    rig.start_clock()
                if is_over:
                    rig.until(is_over, f"the end of: {label}")
                rig.recover()
                times[label].append(rig.recovered_at - rig.struck_at)
                exits = f", further exits: {rig.restarts - restarts}" if rig.restarts > restarts else ""
                print(f"{time.strftime('%X')} {label}: {times[label][-1]:.1f} s{exits}", flush=True)
            return rig.verdict()
    finally:
        on_all(nodes, LocalBroker.stop)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--each-once", action="store_true", help="do each kind of fault once")
    parser.add_argument("--only", default="", metavar="PATTERN", help="do the faults whose names match")
    args = parser.parse_args()
    logging.disable()  # The clients' complaints of the faults.
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the workers are ended too.
    folder, times, began = Path(tempfile.mkdtemp(prefix="posl-soak-")), defaultdict(list), time.monotonic()
    print(f"Seed {args.seed}. The logs are in {folder}, which stays after a failure", flush=True)
    failed = False
    for name, (make_nodes, plan) in PHASES.items():
        plan = [fault for fault in (dict(plan).items() if args.each_once else plan) if re.search(args.only, fault[0])]
        if not plan:
            continue
        if name == "workers":
            random.Random(args.seed).shuffle(plan)
        verdict = soak(name, make_nodes, plan, folder, args.seed, times)
        print(f"{name}: {verdict}", flush=True)
        failed |= bool(verdict.flaws)
    print("\n| Fault | Times | Median (s) | Longest (s) |\n|---|---|---|---|")
    for label, seconds in sorted(times.items()):
        print(f"| {label} | {len(seconds)} | {statistics.median(seconds):.1f} | {max(seconds):.1f} |")
    minutes = (time.monotonic() - began) / 60
    print(f"\n{sum(map(len, times.values()))} faults in {minutes:.1f} minutes: {'FAILED' if failed else 'passed'}")
    if not failed:
        shutil.rmtree(folder)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
