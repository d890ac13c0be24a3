"""Fixtures for the tests that put a proxy before Kafka."""

import pytest

from agents.kafka.proxied import Pipeline, Proxy
from soak import brokers


@pytest.fixture(scope="module")
def proxied_kafka(tmp_path_factory, local_kafka):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(brokers, "Network", Proxy)
        with brokers.one_node(tmp_path_factory.mktemp("proxied")) as kafka:
            yield kafka


@pytest.fixture
def pipeline(proxied_kafka, tmp_path, capsys):
    proxied_kafka.network.hides_ids, proxied_kafka.network.cuts = False, None
    return Pipeline(proxied_kafka, tmp_path, capsys)
