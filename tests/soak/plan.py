"""Which faults the soak does, how often, and which of them strike together."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from soak import brokers, delivery, faults, troubles, upgrade
from soak.launcher import COMMIT_STEPS, HANGS
from soak.rig import Rig, TrainedRig


class Fault(NamedTuple):
    kind: str
    strike: Callable
    is_main: bool = True  # A round has at most one of these, and any number of troubles.
    is_strict: bool = False  # It checks how a worker behaves, which a rough trouble would change.
    is_rough: bool = False


class Phase(NamedTuple):
    kafka: Callable
    rig: Callable
    faults: list[Fault]
    spare_rounds: int = 0  # With no main fault.


def _trouble(kind, strike, is_rough=False):
    return [Fault(kind, strike, is_main=False, is_rough=is_rough)]


def _strict(kind, strike, **options):
    return [Fault(kind, partial(strike, **options), is_strict=True)]


def in_commit(role, step):
    return Fault("kill -9 in a commit", partial(faults.kill_in_commit, role=role, step=step))


KILL = [Fault("kill -9 at random", faults.kill)]
CORRUPT = [Fault("corrupt folder", faults.corrupt)]
TAKEOVER = _strict("paused worker", faults.pause)
CUT = _trouble("cut network", troubles.cut_network, is_rough=True)
HALF_OPEN = _trouble("half-open network", troubles.half_open_network, is_rough=True)
SLOW = _trouble("slow network", troubles.slow_network)
CLOCK = _trouble("wrong clock", troubles.set_clock)
DAMAGE = _trouble("damaged candidates", troubles.damage_candidates)
_ROUGH = [
    *CUT,
    *HALF_OPEN,
    *_trouble("paused worker", troubles.pause_worker, is_rough=True),
    *_trouble("paused broker", troubles.pause_broker, is_rough=True),
]
_CRASHES = [
    *[in_commit(role, step) for role in ("learner", "ensembler") for step in COMMIT_STEPS],
    *KILL * 4,
    *CORRUPT * 3,
    *[Fault("erasure", faults.erase)] * 3,
    *[Fault("wiped folder", faults.wipe)] * 3,
    *_ROUGH * 14,
    *(SLOW + CLOCK + DAMAGE) * 12,
]
_OPERATIONS = [
    *_strict("wiped folder", faults.wipe_after_compaction),
    *_strict("SIGTERM", faults.terminate) * 4,
    *_strict("one worker, three, one", faults.scale_out_and_in),
    *TAKEOVER * 2,
    *_strict("cut network", faults.cut_off) * 2,
    *_strict("broker restart", faults.restart_broker) * 2,
    *_strict("broker not up yet", faults.start_before_broker),
    *[fault for part in HANGS for fault in _strict("stuck worker", faults.hang, part=part)],
    *_strict("worker's disk full", faults.fill_disk),
    *(SLOW + CLOCK + DAMAGE) * 10,
]
_MODELS = [
    *KILL * 4,
    *_strict("two trainers", faults.two_trainers),
    *_trouble("bad model", troubles.publish_bad_model) * 30,
    *_trouble("killed trainer", troubles.kill_trainer, is_rough=True) * 24,
    *_ROUGH * 14,
    *(SLOW + CLOCK + DAMAGE) * 8,
]
_OUTAGES = [*_strict("broker's disk full", faults.fill_broker_disk) * 2, *_strict("half-open network", faults.strand)]
_DELIVERY = [
    *_strict("receiver down", delivery.receiver_down),
    *_strict("slow receiver", delivery.receiver_slow),
    *_strict("refusing receiver", delivery.receiver_refuses_all),
    *_strict("receiver that refuses some beds", delivery.receiver_refuses_some),
    *_strict("killed delivery", delivery.kill_couriers),
    *_strict("broker restart", faults.restart_broker),
    in_commit("ensembler", "before offsets"),
]
_UPGRADE = _strict("rolling upgrade", upgrade.roll)
PHASES = {
    "outages": Phase(brokers.one_node_on_a_small_disk, Rig, _OUTAGES),
    "models": Phase(brokers.one_node, TrainedRig, _MODELS, spare_rounds=25),
    "operations": Phase(brokers.one_node, Rig, _OPERATIONS),
    "crashes": Phase(brokers.one_node, Rig, _CRASHES, spare_rounds=6),
    **{
        f"upgrade-{release}": Phase(brokers.one_node_with_acls, partial(upgrade.ReleasedRig, release=release), _UPGRADE)
        for release in upgrade.RELEASES
    },
    "delivery": Phase(brokers.one_node, delivery.DeliveringRig, _DELIVERY),
    "cluster": Phase(brokers.three_nodes, Rig, _strict("one node of three lost", faults.lose_node) * 2),
}


def rounds_of(chosen, spare_rounds, random):
    """Each trouble joins the smallest round that it fits, those that fit the fewest first."""
    rounds = [[fault] for fault in chosen if fault.is_main] + [[] for _ in range(spare_rounds)]
    random.shuffle(rounds)
    for trouble in sorted((f for f in chosen if not f.is_main), key=lambda f: (not _breaks_lines(f), not f.is_rough)):
        if fitting := [each for each in rounds if not any(_clash(trouble, other) for other in each)]:
            min(fitting, key=lambda each: (len(each), random.random())).append(trouble)
        else:
            rounds.append([trouble])
    return [each for each in rounds if each]


def _breaks_lines(fault):
    return fault in CUT + HALF_OPEN


def _clash(trouble, other):
    both_break_lines = _breaks_lines(trouble) and _breaks_lines(other)
    return trouble.kind == other.kind or both_break_lines or (trouble.is_rough and other.is_strict)
