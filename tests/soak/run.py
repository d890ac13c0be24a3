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
import traceback
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from soak.plan import PHASES, rounds_of
from soak.processes import ABANDONED


def soak(phase, rounds, folder, seed, times):
    """Returns the verdict, and adds each recovery's seconds to `times`, under every kind of fault in its round."""
    with phase.kafka(folder / "kafka") as kafka, ThreadPoolExecutor(8) as pool, phase.rig(kafka, folder, seed) as rig:
        rig.settle()
        for faults in rounds:
            restarts, kinds = rig.restarts, [fault.kind for fault in faults]
            seconds = _strike(rig, faults, pool)
            for kind in kinds:
                times[kind].append(seconds)
            exits = f", further exits: {rig.restarts - restarts}" if rig.restarts > restarts else ""
            print(f"{time.strftime('%X')} {folder.name}: {' + '.join(kinds)}: {seconds:.1f} s{exits}", flush=True)
        return rig.verdict()


def _strike(rig, faults, pool):
    rig.start_clock()
    began, is_over = rig.struck_at, None
    troubles = [pool.submit(f.strike, rig, random.Random(rig.random.random())) for f in faults if not f.is_main]
    for fault in (fault for fault in faults if fault.is_main):
        time.sleep(0.4)  # So that the troubles meet a worker that is alive.
        is_over = fault.strike(rig)
        if rig.struck_at == began:
            rig.start_clock()
    rig.until(lambda: all(each.done() for each in troubles) and (not is_over or is_over()), "the faults to end")
    for each in troubles:
        each.result()
    rig.recover()
    return rig.recovered_at - rig.struck_at


def _passes(name, args, folder, times):
    phase = PHASES[name]
    chosen = [fault for fault in phase.faults if re.search(args.only, f"{name}: {fault.kind}")]
    if not chosen:
        return True
    if args.each_once:
        chosen, phase = list({(f.kind, f.is_main): f for f in chosen}.values()), phase._replace(spare_rounds=1)
    try:
        rounds = rounds_of(chosen, phase.spare_rounds, random.Random(args.seed))
        verdict = soak(phase, rounds, folder / name, args.seed, times)
    except Exception:  # The other phases still have something to tell.
        print(f"{name} FAILED: {traceback.format_exc()}", flush=True)
        return False
    print(f"{name}: {verdict}", flush=True)
    return not verdict.flaws


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--each-once", action="store_true", help="do each kind of fault once in each phase")
    parser.add_argument("--only", default="", metavar="PATTERN", help="do the faults whose 'phase: kind' matches")
    parser.add_argument("--jobs", type=int, default=2, metavar="N", help="phases at a time (default: %(default)s)")
    args = parser.parse_args()
    logging.disable()  # The clients' complaints of the faults.
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the workers are ended too.
    folder, times, began = Path(tempfile.mkdtemp(prefix="posl-soak-")), defaultdict(list), time.monotonic()
    print(f"Seed {args.seed}. The logs are in {folder}, which stays after a failure", flush=True)
    with ThreadPoolExecutor(args.jobs) as pool:
        try:
            failed = False in list(pool.map(partial(_passes, args=args, folder=folder, times=times), PHASES))
        finally:
            ABANDONED.set()
    print("\n| Fault | Times | Median (s) | Longest (s) |\n|---|---|---|---|")
    for kind, seconds in sorted(times.items()):
        print(f"| {kind} | {len(seconds)} | {statistics.median(seconds):.1f} | {max(seconds):.1f} |")
    minutes = (time.monotonic() - began) / 60
    print(f"\n{sum(map(len, times.values()))} faults in {minutes:.1f} minutes: {'FAILED' if failed else 'passed'}")
    if not failed:
        shutil.rmtree(folder)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
