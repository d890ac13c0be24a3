import random
from collections import Counter
from datetime import UTC, datetime
from itertools import pairwise

import pytest

from posl.live.delivery.ledger import GIVE_UP_SECONDS, Backoff, Ledger
from posl.live.delivery.notice import Refused, Undelivered
from posl_schemas.records import WarningEvent

STALE = 600


class Desk:
    """A ledger on a clock of its own. An event is written as `a+1` or `a-1`: subject, start or end, and step."""

    def __init__(self, **marks):
        self.now, self.offset, self.outcomes, self.taken = 1e9, 0, Counter(), []
        self.ledger = Ledger("posl", STALE, lambda outcome: self.outcomes.update([outcome]), **marks)

    def publish(self, names, ago=0):
        for subject, sign, *step in names.split():
            time = datetime.fromtimestamp(self.now - ago, UTC)
            what = "raised" if sign == "+" else "cleared"
            event = WarningEvent(subject, time, int("".join(step)), "map", what, "ongoing", None, None, None, None)
            self.ledger.add(event, self.offset, self.now, self.now)
            self.offset += 1

    def run(self, seconds=1, failure=lambda name: None):
        """Returns what the receiver takes in that time."""
        names = []
        for _ in range(seconds):
            self.ledger.prune(self.now)
            while entry := next(self.ledger.due(self.now), None):
                name = f"{entry.notice.event.subject_id}{'+' if entry.is_start else '-'}{entry.notice.event.step}"
                if error := failure(name):
                    self.ledger.note_failure(entry, error, self.now)
                else:
                    self.ledger.note_delivery(entry)
                    self.taken.append(entry.notice)
                    names.append(name)
            self.now += 1
        return " ".join(names)


def refusing(*names):
    return lambda name: name in names and Refused("no")


def test_a_replay_by_the_workers_is_not_sent_again():
    desk = Desk()
    desk.publish("a+1 a-2 a+3 a-2 a+3 a-4")
    assert desk.run() == "a+1 a-2 a+3 a-4"
    assert [each.warning_id for each in desk.taken] == [desk.taken[at].id for at in (0, 0, 2, 2)]


def test_after_an_outage_only_what_stands_or_has_just_cleared_is_raised_and_what_was_raised_ends():
    desk = Desk()
    desk.publish("a+1")
    assert desk.run() == "a+1"
    desk.publish("a-2 b+1 b-2 c+1 d+1")
    desk.now += 30 * 86_400
    desk.publish("d-2")
    assert desk.run() == "a-2 c+1 d+1 d-2"
    assert desk.outcomes == {"delivered": 5, "stale": 2}


@pytest.mark.parametrize(("may_have_arrived", "expected"), [(True, "a-2"), (False, "")])
def test_a_start_that_may_have_arrived_gets_its_end(may_have_arrived, expected):
    desk = Desk()
    desk.publish("a+1 a-2")
    desk.run(STALE + 5, lambda _: Undelivered("down", may_have_arrived))
    assert desk.run(20) == expected


def test_a_restart_sends_the_ends_of_all_that_the_last_run_may_have_sent():
    desk = Desk(settled=1, tried=2)
    desk.publish("a+1 b+1 c+1 a-2 b-2 c-2")
    desk.now += STALE + 1
    assert sorted(desk.run().split()) == ["a-2", "b-2"]
    assert all(each.id != each.warning_id for each in desk.taken)


def test_workers_that_catch_up_page_for_nothing_that_has_long_cleared():
    desk = Desk()
    desk.publish("a+1 b+1", ago=7200)
    assert desk.run(2) == ""
    desk.publish("a-2", ago=7000)
    assert desk.run(10) == "b+1"


def test_a_start_whose_end_was_never_published_is_ended_by_the_next():
    desk = Desk()
    desk.publish("a+1 a+5")
    assert desk.run() == "a+1 a-5 a+5"
    assert (desk.taken[1].warning_id, desk.taken[1].event.reason) == (desk.taken[0].id, "replaced")


def test_a_refused_end_holds_up_no_other_bed_and_its_own_only_briefly_and_never_seems_to_end_a_later_warning():
    desk = Desk()
    desk.publish("a+1 a-2 a+3 b+1")
    assert desk.run(25, refusing("a-2")) == "a+1 b+1"
    assert desk.run(25, refusing("a-2")) == "a+3"
    assert desk.run(100) == ""
    desk.publish("a-4")
    assert desk.run() == "a-2 a-4"


@pytest.mark.parametrize("seconds", range(100, 120))
def test_a_receiver_that_refused_everything_for_a_while_gets_it_all_in_order(seconds):
    desk = Desk()
    desk.publish("a+1 a-2 a+3")
    desk.run(seconds, lambda _: Refused("no"))
    assert desk.run(20) == "a+1 a-2 a+3"


def test_a_refused_start_never_follows_its_end():
    desk = Desk()
    desk.publish("a+1 a-2")
    assert (desk.run(50, refusing("a+1")), desk.run(40), desk.outcomes["lost"]) == ("a-2", "", 1)


def test_only_an_end_is_ever_given_up():
    desk = Desk()
    desk.publish("a+1 a-2 b+1")
    desk.run(1, refusing("a-2", "b+1"))
    desk.now += GIVE_UP_SECONDS
    desk.run(1, refusing("a-2", "b+1"))
    assert (desk.run(5), desk.outcomes["lost"]) == ("b+1", 1)


def test_pauses_grow_to_a_limit_and_heed_the_receiver_within_reason():
    backoff = Backoff()
    pauses = [backoff.extend(0) or backoff.until for _ in range(20)]
    assert all(a < b for a, b in pairwise(pauses[:5]))
    assert 11 < pauses[-1] <= 15
    assert [backoff.extend(0, asked) or backoff.until for asked in (60, 1e9)] == [60, 300]


@pytest.mark.parametrize("seed", range(20))
def test_whatever_the_receiver_does_it_ends_up_knowing_just_what_stands(seed):
    desk, chance, standing, believed = Desk(), random.Random(seed), set(), {}
    failures = [None, Refused("no"), Undelivered("down"), Undelivered("slow", may_have_arrived=True)]
    for step in range(60):
        standing ^= {subject := chance.choice("abc")}
        desk.publish(f"{subject}{'+' if subject in standing else '-'}{step}")
        moods = chance.choices(failures, k=2)
        desk.run(chance.choice([1, 40, 700]), lambda _, moods=moods: chance.choice(moods))
    desk.run(60)
    for notice in desk.taken:
        if notice.event.event == "raised":
            believed[notice.id] = notice.event.subject_id
        else:
            believed.pop(notice.warning_id, None)
    assert set(believed.values()) >= standing
    # All else that it believes is owed an end, which waits for the warning that stands.
    owed = {entry.notice.warning_id for entry in desk.ledger.waiting()}
    assert sorted(subject for start, subject in believed.items() if start not in owed) == sorted(standing)
