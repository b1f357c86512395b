"""A seeded storm of faults on several workers, while events flow. `python -m tests.support.faults` is the soak."""

import argparse
import shutil
import tempfile
import time
from collections import Counter
from contextlib import contextmanager
from pathlib import Path
from random import Random

from stream_ws.local.broker import LocalBroker
from tests.support.commands import wait_for
from tests.support.deployment import Deployment
from tests.support.histories import interleaved

POOLS = 12
GROUP_TIMEOUT = 6
EVENTS_PER_FAULT = 250  # Each pool gets so many.


class Storm:
    FAULTS = ("kill", "double_kill", "freeze", "join", "leave", "restart_broker")

    def __init__(self, deployment, broker, seed):
        self._deployment, self._broker, self._seed = deployment, broker, seed
        self._random = Random(seed)
        self._workers = [self._start(), self._start()]

    def run(self, faults, report=lambda text: None):
        """Each fault strikes while a burst of events is being worked off. Returns all the events."""
        events = interleaved(POOLS, EVENTS_PER_FAULT * len(faults), self._seed)
        burst = POOLS * EVENTS_PER_FAULT
        for number, fault in enumerate(faults):
            for worker in self._workers:
                worker.ready()
            answered = len(self._deployment.decisions())
            self._deployment.send(events[number * burst : (number + 1) * burst])
            self._deployment.await_decisions(answered + 1)
            time.sleep(self._random.uniform(0, 0.2))
            report(f"fault {number + 1} of {len(faults)}: {fault}")
            getattr(self, fault)()
        self._deployment.assert_equals_replay(events, seconds=180)
        assert all(worker.assert_alive() for worker in self._workers)
        return events

    def _start(self):
        return self._deployment.worker("--batch-size", 100)

    def _take_one(self):
        return self._workers.pop(self._random.randrange(len(self._workers)))

    def kill(self):
        self._take_one().kill()
        self._workers.append(self._start())

    def double_kill(self):
        """The heir dies too, just as it starts to take over."""
        self.kill()
        heir = self._workers[-1]
        patience = time.monotonic() + 2 * GROUP_TIMEOUT
        wait_for(lambda: heir.logged("restored") or time.monotonic() > patience, "the heir")
        self._workers.pop().kill()
        self._workers.append(self._start())

    def freeze(self):
        sleeper = self._random.choice(self._workers)
        sleeper.freeze()
        time.sleep(GROUP_TIMEOUT + self._random.uniform(1, 3))
        sleeper.wake()

    def join(self):
        self._workers.append(self._start())
        if len(self._workers) > 3:
            self._workers.pop(0).stop()

    def leave(self):
        self._take_one().stop()
        if len(self._workers) < 2:
            self._workers.append(self._start())

    def restart_broker(self):
        self._deployment.stop_broker(self._broker)
        self._broker.start()


@contextmanager
def kept_on_failure(always=False):
    """A directory for a soak's logs and data, which is removed only if the soak passes."""
    directory = Path(tempfile.mkdtemp(prefix="stream-ws-soak-"))
    print(f"the workers' logs are in {directory}, and stay there if the soak fails", flush=True)
    yield directory
    if not always:
        shutil.rmtree(directory)


def soak():
    parser = argparse.ArgumentParser()
    parser.add_argument("--faults", type=int, default=54)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    faults = [Storm.FAULTS[number % len(Storm.FAULTS)] for number in range(arguments.faults)]
    Random(arguments.seed).shuffle(faults)
    with (
        kept_on_failure() as directory,
        LocalBroker(data_dir=directory / "kafka") as broker,
        Deployment(broker.servers, "soak", directory, partitions=6) as deployment,
    ):
        events = Storm(deployment, broker, arguments.seed).run(faults, lambda text: print(text, flush=True))
        print(f"{len(deployment.decisions()):,} decisions on {len(events):,} events equal replay's: {Counter(faults)}")


if __name__ == "__main__":
    soak()
