import logging
import os
import shutil
import sys
import threading
import time
from contextlib import closing
from pathlib import Path

import psutil
import pytest

from posl.broker import BrokerUnavailable, LocalBroker

ROOT = Path(__file__).parents[1]
DOCKER_SOCKET = Path("/var/run/docker.sock")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if {"brokers", "local_kafka"} & set(getattr(item, "fixturenames", ())):
            item.add_marker("broker")


@pytest.fixture(autouse=True)
def logging_as_it_was(monkeypatch):
    """A command that serves takes the process's logging over, which must not reach later tests."""
    for owner, hook in (sys, "excepthook"), (sys, "unraisablehook"), (threading, "excepthook"):
        monkeypatch.setattr(owner, hook, getattr(owner, hook))
    root, ours = logging.getLogger(), logging.getLogger("posl_agents")
    handlers, levels = list(root.handlers), (root.level, ours.level)
    yield
    root.handlers[:] = [each for each in root.handlers if each in handlers or type(each) is not logging.StreamHandler]
    root.setLevel(levels[0])
    ours.setLevel(levels[1])


@pytest.fixture(scope="session")
def brokers(tmp_path_factory):
    """A Kafka address: POSL_TEST_BROKERS, else a container, else the local broker. Tests share it: use own topics."""
    if address := os.environ.get("POSL_TEST_BROKERS"):
        yield address
    elif _docker_answers():
        from testcontainers.community.kafka import KafkaContainer

        with KafkaContainer().with_kraft() as container:
            yield container.get_bootstrap_server()
    else:
        broker = LocalBroker(tmp_path_factory.mktemp("broker"))
        try:
            broker.start()
        except BrokerUnavailable as error:
            _no_kafka(error)
        yield broker.address
        broker.stop()


@pytest.fixture(scope="session")
def local_kafka():
    """For tests that start a LocalBroker of their own: Java and the jars are at hand."""
    from posl.broker.supply import classpath, find_java

    try:
        find_java()
        classpath()
    except BrokerUnavailable as error:
        _no_kafka(error)


@pytest.fixture(scope="session")
def prometheus_tool():
    """A function that gives the path of `prometheus` or `promtool`."""
    return lambda name: shutil.which(name) or _missing(f"no {name} on the PATH")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real recordings, which are no part of the repository."""
    folder = Path(os.environ.get("POSL_TEST_DATA") or ROOT.parent / "shared" / "data")
    if not folder.is_dir():
        pytest.skip(f"no recordings in {folder}; set POSL_TEST_DATA to their folder")
    return folder.resolve()


@pytest.fixture
def survivors():
    """A function that gives processes ample time to end, and returns those that did not."""

    def wait(processes):
        deadline = time.monotonic() + 40
        while (alive := list(filter(_is_alive, processes))) and time.monotonic() < deadline:
            time.sleep(0.05)
        return alive

    return wait


def _is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def _no_kafka(error):
    _missing(f"no Kafka broker: {error}")


def _missing(reason):
    under_ci = os.environ.get("CI", "").lower() not in ("", "0", "false")
    (pytest.fail if under_ci else pytest.skip)(reason)


def _docker_answers():
    if not (os.environ.get("DOCKER_HOST") or DOCKER_SOCKET.exists()):
        return False
    import docker

    try:
        with closing(docker.from_env(timeout=5)) as client:
            return client.ping()
    except (docker.errors.DockerException, OSError):
        return False
