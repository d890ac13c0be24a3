"""Workers with different settings are noticed, and workers that were started alike are not."""

import os
import re
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import posl
from agents.kafka_tools import wait_for
from loopback import open_url
from posl.cli import main
from posl_agents.kafka.survey import take_survey
from posl_agents.monitoring.mix import mixes, state_settings, unknowns
from posl_agents.runtime.peers import announce


def id_of(changes):
    return posl.load_settings(changes).id


def penalty(value):
    return {"individual": {"ridge_fast": {"penalty": value}}}


@pytest.mark.parametrize(
    ("one", "alike", "other"),
    [
        ({"threshold": 60}, {"threshold": 60.0}, {"threshold": 60.5}),
        ({"threshold": 0}, {"threshold": -0.0}, {"threshold": False}),
        (penalty(7), penalty(7.0), penalty(7.5)),
        (penalty(7), penalty(np.float64(7)), penalty(np.float64(8))),
        ({"signals": {"hr": [9, 99]}}, {"signals": {"hr": {"range": [9, 99]}}}, {"signals": {"hr": [9, 98]}}),
        ({}, {"kafka": {"compression": "none"}, "trainer": {"seed": 3}}, {"episodes": {"raise_at": 0.5}}),
    ],
)
def test_the_id_follows_what_settings_mean_and_not_how_they_are_written(one, alike, other):
    assert id_of(one) == id_of(alike) != id_of(other)


def test_the_id_is_the_same_with_a_model_and_in_another_process(model):
    assert posl.Forecaster("starter").settings.id == posl.Forecaster(model).settings.id == id_of({})
    code = [sys.executable, "-c", "import posl; print(posl.load_settings().id)"]
    for seed in "12":
        assert subprocess.check_output(code, text=True, env=os.environ | {"PYTHONHASHSEED": seed}).strip() == id_of({})


@pytest.mark.parametrize(("threshold", "shown"), [(False, "none"), (-0.5, "-0.5"), (1e20, "1e+20")])
def test_any_threshold_is_named(threshold, shown):
    usual, odd = posl.load_settings(), posl.load_settings({"threshold": threshold})
    assert list(mixes({state_settings("a.b", usual), state_settings("c", odd)})) == [
        f"the workers have different settings: {usual.id} with threshold 65 on a.b; "
        f"{odd.id} with threshold {shown} on c"
    ]


def test_a_lone_worker_of_an_older_release_can_be_no_mix():
    assert [*mixes({"older"}), *unknowns({"older"}, posl.load_settings())] == []


def test_status_reports_a_mix_of_idle_workers_and_never_reassures_when_it_cannot_know(
    clients, topics, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    workers, over = {}, threading.Event()

    def options(threshold):
        config = tmp_path / f"{threshold}.toml"
        if not config.exists():
            config.write_text(f'threshold = {threshold}\n[kafka]\ntopic_prefix = "{topics.prefix}"')
        return ["--config", str(config), "--brokers", clients.brokers]

    def start(role, threshold, *words):
        command = [sys.executable, "-m", "posl", "worker", f"--roles={role}", f"--data={tmp_path / role}", *words]
        with (tmp_path / f"{role}.log").open("w") as log:
            workers[role] = subprocess.Popen([*command, *options(threshold)], stderr=log)

    def status(threshold):
        wait_for(lambda: all(role.members for role in take_survey(clients, topics).roles.values()))
        return main(["status", *options(threshold)]), capsys.readouterr().out

    usual, odd = id_of({"threshold": 65}), id_of({"threshold": 60})
    try:
        start("learner", 60, "--model=starter")
        start("ensembler", 65)
        code, out = status(65)
        [wrong] = re.findall("WRONG: the workers have different settings: .*", out)
        assert code == 1
        for role, side in ("learner", f"{odd} with threshold 60"), ("ensembler", f"{usual} with threshold 65"):
            assert re.search(rf"{side} on posl-\S+-{workers[role].pid}\b", wrong)
        with open_url(re.search(r"http://\S+", (tmp_path / "learner.log").read_text())[0]) as page:
            assert f'posl_settings_info{{settings_id="{odd}",threshold="60"}} 1.0' in page.read().decode()

        workers["ensembler"].terminate()
        assert workers["ensembler"].wait() == 0
        start("ensembler", 60.0)
        wait_for(lambda: status(60)[1].endswith("\nNothing is wrong.\n"))

        code, out = status(65)
        assert (code, "Not known: which beds are dark" in out, "Nothing is wrong" in out) == (0, True, False)

        with ThreadPoolExecutor() as pool:
            older = replace(clients, member_name="posl-older-1")
            pool.submit(announce, older, topics.group("learner-starting"), topics.observations.name, over.is_set)
            try:
                wait_for(lambda: "posl-older-1" in status(60)[1])
                code, out = status(60)
            finally:
                over.set()
        assert (code, out.endswith("states none: posl-older-1.\n"), "Nothing is wrong" in out) == (0, True, False)
    finally:
        for worker in workers.values():
            worker.kill()
            worker.wait()
