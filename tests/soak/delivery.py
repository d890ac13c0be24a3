"""A webhook and an HL7 receiver that are down, slow or refusing. Each must still hear of every warning, in order."""

import json
import time
from collections import Counter, defaultdict

from agents.kafka_tools import read
from posl.live.delivery.notice import ANSWER_SECONDS
from receivers import Deliver, Receiver
from soak.rig import Rig

_REFUSALS = {"webhook": 422, "hl7": "CE"}


class DeliveringRig(Rig):
    def start_workers(self):
        super().start_workers()
        self.receivers = [self.enter_context(Receiver(kind)) for kind in _REFUSALS]
        # The ward's times are years old, and no event may be left out for that.
        options = "--config", self.config_file, "--brokers", self.clients.brokers, f"--stale-seconds={10**9}"
        self.couriers = [
            self.enter_context(Deliver(self._folder / f"{each.kind}.log", each, *options)) for each in self.receivers
        ]

    def settle(self):
        super().settle()
        self.await_news()

    def await_news(self):
        before = [len(each.news()) for each in self.receivers]
        self.until(lambda: all(len(r.news()) > n for r, n in zip(self.receivers, before, strict=True)), "new events")

    def await_outcome(self, outcome):
        def counts():
            return [each.metric("posl_deliveries_total", outcome=outcome) or 0 for each in self.couriers]

        before = counts()
        self.until(lambda: all(now > then for now, then in zip(counts(), before, strict=True)), f"a {outcome} attempt")

    def object_with(self, objection):
        for receiver in self.receivers:
            receiver.objection = lambda heard, kind=receiver.kind: objection(kind, heard)

    def verdict(self):
        verdict = super().verdict()
        published = defaultdict(list)
        for event in map(json.loads, dict.fromkeys(each.value() for each in read(self.clients, self.topics.warnings))):
            published[event["subject_id"]].append((event["event"], event["kind"]))
        flaws = Counter()
        for receiver, courier in zip(self.receivers, self.couriers, strict=True):
            self.until(lambda courier=courier: _stays_idle(courier), "the deliveries to end")
            courier.terminate()
            heard, starts = defaultdict(list), {}
            for each in receiver.news():
                heard[each.subject].append((each.event, each.kind))
                if each.event == "raised":
                    starts[each.subject] = each.id
                flaws[f"{receiver.kind}: end of another start"] += each.warning_id != starts.get(each.subject)
            wrong = sum(heard[subject] != published[subject] for subject in {*heard, *published})
            flaws[f"{receiver.kind}: bed with events lost or out of order"] = wrong
        return verdict._replace(flaws=verdict.flaws | dict(+flaws))


def _stays_idle(courier):
    return all(time.sleep(1) or courier.metric("posl_undelivered_seconds") == 0 for _ in range(2))


def receiver_down(rig):
    for receiver in rig.receivers:
        receiver.stop()
    rig.await_outcome("failed")
    time.sleep(rig.random.uniform(2, 6))
    for receiver in rig.receivers:
        receiver.start()
    rig.await_news()


def receiver_slow(rig):
    """It takes an event after the sender has given up on it."""
    rig.object_with(lambda *_: time.sleep(ANSWER_SECONDS + 0.2))
    rig.await_outcome("failed")
    rig.object_with(lambda *_: None)
    rig.await_news()


def receiver_refuses_all(rig):
    rig.object_with(lambda kind, _: _REFUSALS[kind])
    rig.await_outcome("refused")
    time.sleep(rig.random.uniform(2, 6))
    rig.object_with(lambda *_: None)
    rig.await_news()


def receiver_refuses_some(rig):
    rig.object_with(lambda kind, heard: heard.subject < "bed-4" and _REFUSALS[kind])
    rig.await_outcome("refused")
    rig.await_news()
    rig.object_with(lambda *_: None)


def kill_couriers(rig):
    """While they owe events to some beds, and have delivered later ones to others."""
    receiver_refuses_some(rig)
    for courier in rig.couriers:
        courier.kill()
        courier.start()
    rig.await_news()
