"""A reader that an open transaction holds up says so, on real Kafka."""

import time

import pytest

from stream_ws.kafka import stalls
from stream_ws.kafka.reading import Reader
from tests.support.commands import wait_for


@pytest.fixture
def warnings(monkeypatch):
    given = []
    monkeypatch.setattr(stalls, "STALL_SECONDS", 0.5)
    monkeypatch.setattr(stalls, "warn", lambda message, **details: given.append(details))
    return given


def read_for(reader, seconds):
    began = time.monotonic()
    while time.monotonic() - began < seconds:
        reader.take(0.1)


def test_only_a_reader_behind_an_open_transaction_names_the_offset_and_the_remedy(deployment, warnings):
    topic = deployment.topics.events
    deployment.produce({"value": b"committed", "partition": 1})
    producer = deployment.connection.producer({"transactional.id": f"{deployment.connection.prefix}.open"})
    producer.init_transactions(60)
    with Reader(deployment.connection, topic) as reader:
        reader.start(1, 0)
        wait_for(lambda: reader.take(0.1), "the committed record")
        read_for(reader, 2.5)
        assert warnings == []

        producer.begin_transaction()
        producer.produce(topic, b"open", partition=1)
        producer.flush(30)
        wait_for(lambda: not reader.take(0.1) and warnings, "the warning")
    producer.abort_transaction(30)
    assert (warnings[0]["topic"], warnings[0]["partition"], warnings[0]["offset"]) == (topic, 1, 1)
    assert "find-hanging" in warnings[0]["remedy"]
