import socket
import subprocess

import pytest
from prometheus_client.parser import text_string_to_metric_families

from stream_ws import StreamWsError
from stream_ws.monitoring.metrics import MAX_POOLS, METRICS, PREFIX
from stream_ws.monitoring.server import serving
from stream_ws.monitoring.status import Status
from stream_ws.processing.events import Event
from stream_ws.processing.pools import Pools
from stream_ws.processing.processor import Processor
from stream_ws.processing.settings import Settings
from tests.support.commands import ROOT, needs
from tests.support.deployment import http_get
from tests.support.records import records_of

AWKWARD = 'a"b\\c\n} 1\r#é{\x1b'


def committed(status, pools):
    processor = Processor(Pools(Settings()), 0, 1, 1000)
    status.committed(
        0, processor.process(records_of(Event("arrival", pool, "a", 2, 0) for pool in pools)), processor.pools
    )
    return processor


def scrape(status):
    with serving(status, "127.0.0.1", 0) as port:
        return http_get(f"http://127.0.0.1:{port}/metrics")[1]


def values(text, name):
    samples = (sample for family in text_string_to_metric_families(text) for sample in family.samples)
    return {sample.labels.get("pool"): sample.value for sample in samples if sample.name == PREFIX + name}


@needs("promtool")
def test_a_scrape_is_clean_under_promtool_whatever_a_pool_is_called():
    committed(status := Status(), [AWKWARD])
    text = scrape(status)
    assert values(text, "load") == {AWKWARD: 0.5}
    assert all(f"# TYPE {PREFIX}{metric.name} {metric.kind}\n" in text for metric in METRICS)
    subprocess.run(["promtool", "check", "metrics"], input=text.encode(), check=True)


def test_many_pools_keep_a_scrape_small_and_the_sums_whole():
    committed(status := Status(), map(str, range(10_000)))
    text = scrape(status)
    assert len(values(text, "channels")) == MAX_POOLS
    assert values(text, "all_channels") == values(text, "pools") == {None: 10_000}
    assert len(text) < 200_000


def test_only_committed_state_is_shown_and_it_leaves_with_its_partition():
    processor = committed(status := Status(), ["p"])
    processor.process(records_of([Event("arrival", "p", "uncommitted", 2, 0)]))
    assert values(scrape(status), "clients") == {"p": 1}
    status.released(0)
    assert values(scrape(status), "clients") == {}


def test_a_taken_port_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        attempt = serving(Status(), "127.0.0.1", taken.getsockname()[1])
        with pytest.raises(StreamWsError, match=r"Address already in use.*--metrics-port"):
            attempt.__enter__()


def test_the_docs_list_every_metric():
    page = (ROOT / "docs/monitoring.md").read_text()
    assert [metric.name for metric in METRICS if f"`{metric.name}`" not in page] == []
