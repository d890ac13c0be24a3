"""The short form of `make soak`, and proof that its verifier sees flaws."""

from collections import defaultdict
from functools import partial

import msgspec
import pytest

import posl
from posl_schemas.records import Reject
from soak import faults
from soak.load import Sent
from soak.processes import one_node
from soak.run import soak
from soak.verifier import verify
from streams import series


def test_faults_lose_nothing_and_change_nothing(tmp_path, local_kafka):
    plan = [
        ("learner", partial(faults.kill_in_commit, role="learner", step="before RocksDB")),
        ("ensembler", partial(faults.kill_in_commit, role="ensembler", step="in transaction")),
        ("repeats", partial(faults.kill_in_commit, role="ensembler", step="before offsets")),
        ("corrupt", faults.corrupt),
        ("pause", faults.pause),
    ]
    verdict = soak("short", one_node, plan, tmp_path, seed=1, times=defaultdict(list))
    assert verdict.flaws == {}
    assert min(verdict.forecasts, verdict.rejects, verdict.repeats) > 0


@pytest.mark.parametrize(
    ("spoil", "flaws"),
    [
        (lambda forecasts, rejects: (forecasts * 2, rejects * 2), {}),
        (lambda forecasts, rejects: (forecasts[1:], []), {"missing forecast": 1, "missing reject": 1}),
        (lambda forecasts, rejects: ([*forecasts, forecasts[0] + b" "], rejects), {"repeated forecast differs": 1}),
        (lambda forecasts, rejects: ([forecasts[0] + b" ", *forecasts[1:]], rejects), {"wrong forecast": 1}),
        (lambda forecasts, rejects: (forecasts, [rejects[0].replace(b"not_json", b"late")]), {"wrong reject": 1}),
        (lambda forecasts, rejects: (forecasts, [*rejects, rejects[0].replace(b"9", b"8")]), {"unexpected reject": 1}),
    ],
)
def test_the_verifier_sees_each_kind_of_flaw(spoil, flaws):
    settings, observations = posl.load_settings(preset="bare"), series([80, 81, 79])
    sent = [Sent(msgspec.json.encode(each), False, 0, offset) for offset, each in enumerate(observations)]
    forecasts = list(map(msgspec.json.encode, posl.Forecaster(None, settings).observe_many(observations)))
    rejects = [msgspec.json.encode(Reject("not_json", "", "a", "{", 0, 9))]
    assert verify(settings, [*sent, Sent(b"{", True, 0, 9)], *spoil(forecasts, rejects)).flaws == flaws
