"""The whole Compose file but for Grafana, outside containers, under real Prometheus."""

import json
import math
import re
import subprocess
import sys

import pytest

import posl
from agents.kafka_tools import wait_for
from deploy.stack import DASHBOARD, METRICS_PORT, ROOT, SERVICES, Stack, dockerfile, get
from posl.simulations.ward import simulate_ward
from receivers import Receiver

HASTY = "[kafka]\npartitions = 2\n[trainer]\nevery_seconds = 2\nmin_steps = 60\njudge_steps = 100\n"


@pytest.fixture(scope="module")
def stack(local_kafka, prometheus_tool, tmp_path_factory):
    with Stack(tmp_path_factory.mktemp("stack")) as stack:
        stack.kafka = stack.start_kafka()
        stack.workers = [stack.start_posl("worker", HASTY) for _ in range(SERVICES["worker"]["deploy"]["replicas"])]
        stack.trainer, stack.ward = stack.start_posl("trainer", HASTY), stack.start_posl("ward", HASTY)
        stack.receiver = stack.enter_context(Receiver("hl7"))
        stack.deliver = stack.start_posl("deliver", HASTY, POSL_HL7_RECEIVER=stack.receiver.option.partition("=")[2])
        targets = {"worker": stack.workers, "trainer": [stack.trainer], "deliver": [stack.deliver]}
        stack.start_prometheus(prometheus_tool("prometheus"), targets)
        # The trainer's first models are of too little data to be sure of promotion.
        posl.train(simulate_ward(5, 120)).save(model := stack.ward.folder / "model")
        wait_for(lambda: len(stack.values("posl_partitions == 1")) == 4)
        stack.watch = stack.start_posl("watch", HASTY)
        assert run_in(stack.ward, sys.executable, "-m", "posl", "models", "publish", model).returncode == 0
        wait_for(lambda: stack.values("rate(posl_scored_forecasts_total[5s]) > 0"))
        yield stack


def queries():
    for panel in DASHBOARD["panels"]:
        for target in panel.get("targets", []):
            expression = target["expr"].replace("$horizon", "5")
            yield f"{panel['title']} ({target['refId']})", re.sub(r"\$__rate_interval|\$window", "1m", expression)


def run_in(container, *words):
    return subprocess.run(container.command(*words), capture_output=True, text=True)


def test_every_panels_query_gives_numbers(stack):
    wait_for(lambda: stack.values("posl_model_age_seconds >= 0 and on () posl_trainer_score >= 0"))
    empty = [title for title, query in queries() if not any(map(math.isfinite, stack.values(query)))]
    assert empty == []
    assert stack.prometheus("label/horizon/values", **{"match[]": "posl_coverage_target_ratio"}) == ["5"]


def test_the_panels_agree_with_the_ward(stack):
    by_title = dict(queries())
    assert stack.values(by_title["Workers (A)"]) == [4]
    assert stack.values(by_title["Partitions owned (A)"]) == [2]
    assert 0 < stack.values(by_title["Live subjects (A)"])[0] <= 16
    assert sum(stack.values(by_title["Weight by candidate (A)"])) == pytest.approx(1)
    assert stack.values(by_title["Alerts firing (A)"]) == [0]


def test_the_rules_evaluate_on_metrics_that_exist(stack):
    [group] = stack.prometheus("rules")["groups"]
    assert {rule["health"] for rule in group["rules"]} == {"ok"}
    used = {name for rule in group["rules"] for name in re.findall(r"posl_\w+", rule["query"])}
    assert used <= set(stack.prometheus("label/__name__/values"))


def test_the_metrics_follow_the_conventions_and_are_all_in_the_manual(stack, prometheus_tool):
    page = get(stack.workers[0].ports[METRICS_PORT], "/metrics")
    lint = subprocess.run([prometheus_tool("promtool"), "check", "metrics"], input=page, capture_output=True, text=True)
    assert lint.returncode == 0, lint.stderr
    manual = (ROOT / "docs/monitoring.md").read_text()
    assert set(re.findall(r"# TYPE (posl_\w+)", page)) == set(re.findall(r"`(posl_\w+)", manual))
    assert "bed-" not in page


def test_the_health_checks_pass_and_can_fail(stack):
    python, flag, check = json.loads(dockerfile("HEALTHCHECK")[0].partition(" CMD ")[2])
    assert python == "python"
    for container, code in (stack.workers[0], 0), (stack.trainer, 0), (stack.deliver, 0), (stack.ward, 1):
        assert run_in(container, sys.executable, flag, container.translate(check)).returncode == code
    _, *words = SERVICES["kafka"]["healthcheck"]["test"]
    assert run_in(stack.kafka, *map(stack.kafka.translate, words)).returncode == 0


def test_the_page_shows_the_ward_and_passes_its_health_check(stack):
    def beds():
        answer = json.loads(get(stack.ports["8650"], "/api/ward") or "{}")
        return answer.get("link") == "live" and [bed for bed in answer["ward"]["beds"] if bed["ahead"]]

    assert all(bed["id"].startswith("sim-") and bed["location"] for bed in wait_for(beds))
    _, _, *words = SERVICES["watch"]["healthcheck"]["test"]
    assert run_in(stack.watch, sys.executable, *map(stack.watch.translate, words)).returncode == 0


def test_the_wards_warnings_reach_the_receiver(stack):
    assert wait_for(stack.receiver.news)[0].subject.startswith("sim-")


def test_status_from_the_host_finds_nothing_wrong(stack):
    done = run_in(stack.ward, sys.executable, "-m", "posl", "status", f"--brokers=127.0.0.1:{stack.ports['9092']}")
    assert done.returncode == 0, done.stdout + done.stderr
    assert len(re.findall(r"^posl-.* learner +1 partition", done.stdout, re.MULTILINE)) == 2
    assert re.search(r"^posl-.* trainer +trains$", done.stdout, re.MULTILINE)


def test_the_logs_are_json_and_the_services_stop_cleanly(stack):
    for container in stack.ward, stack.watch, stack.deliver, stack.trainer, *stack.workers:
        container.process.stop()
        stack.containers.remove(container)
        assert container.process.exit_code == 0, container.log.read_text()
    assert re.search(r"Patients discharged: \d+", stack.ward.log.read_text())
    for container in stack.trainer, *stack.workers:
        lines = list(map(json.loads, container.log.read_text().splitlines()))
        assert lines[-1]["message"] == "The worker has stopped"
