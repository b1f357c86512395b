import pytest

from tests.soak.storm import ClusterStorm


@pytest.mark.kafka
@pytest.mark.timeout(600)
def test_three_brokers_serve_each_event_once_through_faults_of_brokers_and_workers(tmp_path):
    waves = [["kill_transaction_coordinator"], ["kill_worker", "freeze_worker"]]
    summary = ClusterStorm(tmp_path).run(waves)
    assert min(summary.events, summary.decisions, summary.expired) > 0
    assert "verified" in summary.verdict
