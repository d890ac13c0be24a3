"""The Compose file's services as plain processes, each with its own command, environment and mounted files.

What only containers have is translated: host names become loopback, ports free ones, and paths temporary folders.
"""

import json
import re
import shutil
import sys
import urllib.error
import urllib.parse
from contextlib import ExitStack
from pathlib import Path

import yaml
from dockerfile_parse import DockerfileParser

from loopback import open_url
from posl.broker import LocalBroker
from posl.broker.local import free_port
from posl.broker.tether import TetheredProcess

ROOT = Path(__file__).parents[2]
COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
SERVICES = COMPOSE["services"]
DASHBOARD = json.loads((ROOT / "deploy/grafana/dashboards/posl.json").read_text())
METRICS_PORT = "9464"


def dockerfile(instruction):
    """The arguments of each such instruction."""
    with (ROOT / "deploy/Dockerfile").open("rb") as file:
        return [
            line["value"] for line in DockerfileParser(fileobj=file).structure if line["instruction"] == instruction
        ]


def get(port, path):
    """The body of the answer, or None without a good one."""
    try:
        with open_url(f"http://127.0.0.1:{port}{path}") as page:
            return page.read().decode()
    except (urllib.error.URLError, ConnectionError):
        return None


class Container:
    def __init__(self, name, folder, ports):
        self.service, self.folder, self.log = SERVICES[name], folder, folder / "log"
        self.ports = ports | {METRICS_PORT: free_port()}
        folder.mkdir()
        for source, target, *_ in (volume.split(":") for volume in self.service["volumes"]):
            if source.startswith("./"):
                self.path(target).parent.mkdir(parents=True, exist_ok=True)
                (shutil.copytree if (ROOT / source).is_dir() else shutil.copy)(ROOT / source, self.path(target))
        self.environment = {name: self.translate(text) for name, text in self.service.get("environment", {}).items()}

    def path(self, inside):
        return self.folder / inside.lstrip("/")

    def translate(self, text):
        if match := re.fullmatch(r"(--[\w.-]+=)?(/[\w./]+)", text):
            return f"{match[1] or ''}{self.path(match[2])}"
        text = re.sub(r"\b(kafka|0\.0\.0\.0)\b", "127.0.0.1", text)
        return re.sub(r"\b\d{4,5}\b", lambda port: str(self.ports.get(port[0], port[0])), text)

    def command(self, *words):
        return ["env", *map("=".join, self.environment.items()), *words]

    def start(self, *program, **variables):
        words = map(self.translate, self.service["command"])
        filled = (re.sub(r"\$\{(\w+):-\}", lambda found: variables[found[1]], word) for word in words)
        self.process = TetheredProcess(self.command(*program, *filled), self.log)


class Stack(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self._folder, self.containers = folder, []
        self.ports = {port: free_port() for port in ("9092", "9093", "19092", "9090", "8650")}

    def container(self, name):
        return Container(name, self._folder / f"{name}-{len(self.containers)}", self.ports)

    def start_kafka(self):
        """The image makes a property of each KAFKA_ variable."""
        kafka = self.container("kafka")
        properties = {name[len("KAFKA_") :].lower().replace("_", "."): text for name, text in kafka.environment.items()}
        self.enter_context(LocalBroker(kafka.folder, self.ports["9092"], properties))
        return kafka

    def start_posl(self, name, settings, **variables):
        container = self.container(name)
        container.path("/etc/posl/settings.toml").write_text(settings)
        [[entrypoint]] = map(json.loads, dockerfile("ENTRYPOINT"))
        return self._start(container, Path(sys.executable).with_name(entrypoint), **variables)

    def start_prometheus(self, program, targets):
        """It scrapes every second, and is told its targets, which Compose's DNS would give it."""
        container = self.container("prometheus")
        file = container.path("/etc/prometheus/prometheus.yml")
        config = yaml.safe_load(file.read_text())
        config["global"] = dict.fromkeys(config["global"], "1s")
        [job] = config["scrape_configs"]
        [lookup] = job.pop("dns_sd_configs")
        ports = [each.ports[str(lookup["port"])] for name in lookup["names"] for each in targets[name]]
        job["static_configs"] = [{"targets": [f"127.0.0.1:{port}" for port in ports]}]
        file.write_text(yaml.safe_dump(config))
        return self._start(container, program, f"--web.listen-address=127.0.0.1:{self.ports['9090']}")

    def prometheus(self, endpoint, **parameters):
        for container in self.containers:
            assert container.process.exit_code is None, container.log.read_text()
        answer = get(self.ports["9090"], f"/api/v1/{endpoint}?{urllib.parse.urlencode(parameters)}")
        return json.loads(answer)["data"] if answer else None

    def values(self, query):
        data = self.prometheus("query", query=query)
        return [float(series["value"][1]) for series in data["result"]] if data else []

    def _start(self, container, *program, **variables):
        container.start(*program, **variables)
        self.callback(container.process.stop)
        self.containers.append(container)
        return container
