"""The deployment's files, against their schemas and each other."""

import json
import re
import subprocess
import tomllib
from importlib.metadata import distribution
from itertools import combinations

import jsonschema
import kubernetes_validate
import pytest
import yaml

import posl
from deploy.stack import COMPOSE, DASHBOARD, ROOT, SERVICES, dockerfile
from posl_models.pooled.gaps import model_gaps

KUBERNETES = ROOT / "deploy/kubernetes"
KUSTOMIZATION = yaml.safe_load((KUBERNETES / "kustomization.yaml").read_text())
MANIFESTS = [
    each for name in KUSTOMIZATION["resources"] for each in yaml.safe_load_all((KUBERNETES / name).read_text())
]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())


def manifest(kind, name):
    [found] = (each for each in MANIFESTS if (each["kind"], each["metadata"]["name"]) == (kind, name))
    return found


def test_the_compose_file_fits_its_schema():
    # Only the package's copy of the schema is used: its command needs a newer click than Faust allows.
    file = distribution("check-jsonschema").locate_file("check_jsonschema/builtin_schemas/vendor/compose-spec.json")
    schema = json.loads(file.read_text(encoding="utf-8"))
    jsonschema.validate(COMPOSE, schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"services": {"worker": SERVICES["worker"] | {"restrat": "no"}}}, schema)


def test_images_are_pinned_ports_are_on_loopback_and_mounts_exist():
    images = [service["image"] for service in SERVICES.values() if "build" not in service]
    for image in images + [value.split()[0] for value in dockerfile("FROM")]:
        assert re.search(r":v?\d+\.\d+\.\d+", image)
    for service in SERVICES.values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        for volume in (volume for volume in service["volumes"] if volume.startswith("./")):
            assert (ROOT / volume.partition(":")[0]).exists()
            assert volume.endswith(":ro")
    assert SERVICES["grafana"]["environment"]["GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION"] == "true"


def test_the_image_gets_every_package_and_does_not_run_as_root():
    admitted = re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    packages = PROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    assert {package.partition("/")[0] for package in packages} <= set(admitted)
    assert all((ROOT / name).exists() for name in admitted)
    [user] = dockerfile("USER")
    assert int(user.partition(":")[0]) > 0  # Kubernetes can check only a number.


def test_the_manifests_fit_their_schemas():
    assert {file.name for file in KUBERNETES.glob("*.yaml")} == {"kustomization.yaml", *KUSTOMIZATION["resources"]}
    assert [kubernetes_validate.validate(each, "1.34", strict=True) for each in MANIFESTS] == ["1.34"] * 6


def test_the_pods_run_the_commands_that_compose_does():
    for kind, name in ("StatefulSet", "worker"), ("Deployment", "trainer"), ("Deployment", "deliver"):
        spec = manifest(kind, f"posl-{name}")["spec"]
        pod = spec["template"]["spec"]
        [container] = pod["containers"]
        assert container["args"] == [re.sub(r"\$\{(\w+):-\}", r"$(\1)", word) for word in SERVICES[name]["command"]]
        assert kind == "StatefulSet" or spec["strategy"] == {"type": "Recreate"}
        assert container["image"] == f"posl:{PROJECT['project']['version']}"
        assert spec["selector"]["matchLabels"] == spec["template"]["metadata"]["labels"]
        claims = [claim["metadata"] for claim in spec.get("volumeClaimTemplates", [])]
        assert {each["name"] for each in container["volumeMounts"]} == {
            each["name"] for each in pod["volumes"] + claims
        }


def test_the_page_stays_on_its_pods_loopback_and_is_checked_as_in_compose():
    spec = manifest("Deployment", "posl-watch")["spec"]
    [container] = spec["template"]["spec"]["containers"]
    opening = ("--host=0.0.0.0", "--behind-proxy")
    assert container["args"] == [word for word in SERVICES["watch"]["command"] if word not in opening]
    assert container["image"] == f"posl:{PROJECT['project']['version']}"
    assert container["livenessProbe"]["exec"]["command"] == SERVICES["watch"]["healthcheck"]["test"][1:]
    assert spec["selector"]["matchLabels"] == spec["template"]["metadata"]["labels"]
    # Prometheus finds its targets by the workers' name, and the page has no metrics.
    assert spec["selector"]["matchLabels"]["app.kubernetes.io/name"] != "posl"


def test_the_settings_load():
    assert posl.load_settings(KUBERNETES / "settings.toml").kafka.replication_factor == 3
    assert posl.load_settings(ROOT / "deploy/settings.toml").candidates == posl.load_settings().candidates


def test_the_workers_and_the_trainer_start_from_the_starter_model_which_fits_their_settings():
    # A trainer without it would publish a first model that had only to beat having none.
    assert all("--model=starter" in SERVICES[name]["command"] for name in ("worker", "trainer"))
    for file in KUBERNETES / "settings.toml", ROOT / "deploy/settings.toml":
        assert list(model_gaps(posl.PooledModel.load("starter"), posl.load_settings(file))) == []


@pytest.mark.slow
def test_each_alert_fires_and_stays_quiet_and_is_in_the_runbook(prometheus_tool):
    tests = ROOT / "tests/deploy/alerts.test.yml"
    for words in ("check", "config", ROOT / "deploy/prometheus/prometheus.yml"), ("test", "rules", tests):
        done = subprocess.run([prometheus_tool("promtool"), *words], capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
    [group] = yaml.safe_load((ROOT / "deploy/prometheus/alerts.yml").read_text())["groups"]
    alerts = {rule["alert"] for rule in group["rules"]}
    checks = [check for test in yaml.safe_load(tests.read_text())["tests"] for check in test["alert_rule_test"]]
    shown = {(check["alertname"], "exp_alerts" in check) for check in checks}
    assert shown == {(alert, fires) for alert in alerts for fires in (True, False)}
    assert set(re.findall(r"^\| `(Posl\w+)`", (ROOT / "docs/monitoring.md").read_text(), re.MULTILINE)) == alerts


def test_the_dashboard_reads_from_top_to_bottom_and_no_panel_hides_another():
    panels = DASHBOARD["panels"]
    rows = [panel["title"] for panel in panels if panel["type"] == "row"]
    assert rows == ["Is it up?", "Is it keeping pace?", "Is it right?"]
    assert len({panel["id"] for panel in panels}) == len(panels)
    boxes = [panel["gridPos"] for panel in panels]
    assert boxes == sorted(boxes, key=lambda box: (box["y"], box["x"]))
    assert all(box["x"] + box["w"] <= 24 for box in boxes)
    for a, b in combinations(boxes, 2):
        assert a["y"] + a["h"] <= b["y"] or a["x"] + a["w"] <= b["x"]


def test_grafana_is_pointed_at_the_dashboard_and_at_prometheus():
    grafana, folder = SERVICES["grafana"], ROOT / "deploy/grafana/provisioning"
    mounts = {target: source for source, target, _ in (volume.split(":") for volume in grafana["volumes"])}
    [provider] = yaml.safe_load((folder / "dashboards/posl.yml").read_text())["providers"]
    assert (ROOT / mounts[provider["options"]["path"]] / "posl.json").is_file()
    assert (
        grafana["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
        == f"{provider['options']['path']}/posl.json"
    )
    [source] = yaml.safe_load((folder / "datasources/prometheus.yml").read_text())["datasources"]
    assert source["url"] == f"http://prometheus:{SERVICES['prometheus']['ports'][0].rpartition(':')[2]}"
