"""Throughput and latency of one worker, beside a bare transactional loop and Quix Streams, on one local broker."""

import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from itertools import count
from statistics import median, quantiles

import msgspec

from benchmarks.tables import header, row
from stream_ws.engines.transactional.worker import BATCH_SIZES
from stream_ws.kafka.connection import Connection
from stream_ws.kafka.reading import Reader, spans
from stream_ws.kafka.sending import send
from stream_ws.kafka.topics import DEFAULT_PARTITIONS, TopicPlan, ensure
from stream_ws.local.broker import LocalBroker
from stream_ws.processing.events import Event, encode
from stream_ws.processing.settings import Clock
from stream_ws.recordings.workloads import generate
from tests.support.commands import COMMAND, wait_for

POOLS, RATE, SECONDS, REPEATS = 48, 1000, 10, 3
PARTITIONS = range(DEFAULT_PARTITIONS)
CONTENDERS = {
    "bare loop": ["bare"],
    "kafka engine, lazy": ["--policy", "lazy"],
    "kafka engine, adaptive": ["--policy", "adaptive"],
    "Quix Streams, counting": ["quix"],
    "faust engine, adaptive": ["--engine", "faust"],
}
_prefixes = (f"bench{number}" for number in count())


@contextmanager
def contender(name, servers, backlog):
    """Started on a backlog of events. Yields its connection."""
    connection, flags = Connection(servers, next(_prefixes)), CONTENDERS[name]
    ensure(connection, [connection.topics.allocations, connection.topics.schedule], TopicPlan())
    send(connection, backlog)
    python = ".venv/quix/bin/python" if flags == ["quix"] else sys.executable
    command = [python, "-m", "benchmarks.rivals", *flags, servers, connection.prefix, str(BATCH_SIZES[Clock.EVENT])]
    if flags[0].startswith("--"):
        command = [*COMMAND, "run", "--bootstrap-servers", servers, "--prefix", connection.prefix, *flags]
        command += ["--clock", "event", "--metrics-port", "0"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            yield connection
        finally:
            process.kill()


def throughput(name, servers, events):
    """From the first output to the last. Nothing is read until the output stands still, to leave it the CPU."""
    markers = [Event("arrival", f"pool-{number}", "last", 2, 10_000) for number in range(POOLS)]
    with contender(name, servers, events + markers) as connection:
        topic = connection.topics.allocations

        def written():
            return [span.settled for span in spans(connection, topic, PARTITIONS).values()]

        wait_for(lambda: any(written()), "the first output")
        before = written()
        while True:
            time.sleep(2)
            if before == (before := written()):
                break
        first, last, finished = float("inf"), 0, set()
        with Reader(connection, topic) as reader:
            for partition in PARTITIONS:
                reader.start(partition, 0)
            for messages in reader.until(dict(enumerate(before))):
                stamps = [message.timestamp()[1] for message in messages]
                first, last = min([first, *stamps]), max([last, *stamps])
                finished.update(message.key() for message in messages if b'"last"' in message.value())
        assert len(finished) == POOLS, f"{name} stopped before the end"
    # The kafka engine has decided its first batch before the clock starts.
    timed = len(events) - (BATCH_SIZES[Clock.EVENT] if name.startswith("kafka engine") else 0)
    return timed / (last - first) * 1000


def latencies(name, servers, events):
    """Milliseconds from producing an arrival to reading its committed answer, at a steady rate."""
    warm_up, timed = events[:RATE], events[RATE : RATE * (SECONDS + 2)]
    with contender(name, servers, warm_up) as connection, Reader(connection, connection.topics.allocations) as reader:
        for partition in PARTITIONS:
            reader.start(partition, 0)
        wait_for(lambda: reader.take(0.1), "the first output")
        time.sleep(2)
        sent, taken = {}, []
        feeder = threading.Thread(target=feed, args=(connection, timed, sent))
        feeder.start()
        while feeder.is_alive() or sent:
            for message in (message for messages in reader.take(0.1).values() for message in messages):
                answer = msgspec.json.decode(message.value())
                if began := sent.pop((answer["pool"], answer["client"]), None):
                    taken.append((time.monotonic() - began) * 1000)
    cuts = quantiles(taken[RATE:], n=100)
    return cuts[49], cuts[98]


def feed(connection, events, sent):
    producer, start = connection.producer({"linger.ms": 0}), time.monotonic()
    for number, event in enumerate(events):
        time.sleep(max(start + number / RATE - time.monotonic(), 0))
        sent[event.pool, event.client] = time.monotonic()
        producer.produce(connection.topics.events, encode(event), event.pool.encode())
    producer.flush()


def main():
    events = list(generate("uniform", pools=POOLS))
    # Stamping outputs on the broker times every contender alike: Quix would pass on its input's timestamps.
    with LocalBroker(properties={"log.message.timestamp.type": "LogAppendTime"}) as broker:
        throughput("bare loop", broker.servers, events)  # warms the JVM
        rates, waits = ({name: [] for name in CONTENDERS} for _ in range(2))
        for repeat in range(REPEATS):
            for name in list(CONTENDERS)[: 3 if repeat else None]:  # the slow two run once
                rates[name].append(throughput(name, broker.servers, events))
                waits[name].append(latencies(name, broker.servers, events))
    header("one worker", "events/s", "of the bare loop", "median, ms", "p99, ms", "p99 over the bare loop's")
    bare_rate, bare_tail = median(rates["bare loop"]), median(tail for _, tail in waits["bare loop"])
    for name in CONTENDERS:
        rate, (middle, tail) = median(rates[name]), map(median, zip(*waits[name], strict=True))
        row(name, f"{rate:,.0f}", f"{rate / bare_rate:.2f}", f"{middle:.0f}", f"{tail:.0f}", f"{tail / bare_tail:.2f}")
