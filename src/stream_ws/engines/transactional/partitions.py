"""The partitions that a worker serves: each follows its claim through restore and service to release."""

from concurrent.futures import Future
from dataclasses import dataclass

import structlog

from stream_ws.engines.transactional.membership import Claim
from stream_ws.engines.transactional.restore import Restored, Restorer
from stream_ws.kafka.reading import Reader
from stream_ws.kafka.topics import Layout
from stream_ws.monitoring.status import Status
from stream_ws.processing.processor import Processor

log = structlog.get_logger()


@dataclass
class Served:
    claim: Claim
    processor: Processor
    checkpointed: bool


class Partitions:
    def __init__(self, restorer: Restorer, reader: Reader, layout: Layout, status: Status) -> None:
        self.served: dict[int, Served] = {}
        self.restoring: dict[Claim, Future[Restored]] = {}
        self._restorer = restorer
        self._reader = reader
        self._layout = layout
        self._status = status
        self._claims: dict[int, Claim] = {}

    def follow(self, claims: dict[int, Claim]) -> list[int]:
        """Catch up with the group's assignment and with finished restores. Returns the partitions released."""
        released = [number for number, claim in self._claims.items() if claims.get(number) is not claim]
        for number in released:
            self.restoring.pop(self._claims.pop(number), None)
            self._stop_serving(number)
            self._status.released(number)
            log.info("released", partition=number)
        for number in claims.keys() - self._claims.keys():
            self._claims[number] = claims[number]
            self.restoring[claims[number]] = self._restorer.start(claims[number], fence=True)
        for claim, future in list(self.restoring.items()):
            if future.done() and claim.held:
                del self.restoring[claim]
                self._serve(claim, future.result())
        return released

    def reload(self, claim: Claim) -> None:
        """Memory is ahead of the log: drop the partition's pools, restore them, and read its events again."""
        self._stop_serving(claim.partition)
        self.restoring[claim] = self._restorer.start(claim, fence=False)

    def _serve(self, claim: Claim, restored: Restored) -> None:
        number, pools = claim.partition, restored.pools
        processor = Processor(pools, number, self._layout.partitions, self._layout.room)
        self.served[number] = Served(claim, processor, restored.checkpointed)
        self._reader.start(number, restored.offset)
        self._status.restored(number, pools.values(), restored.seconds)
        clients = sum(map(len, pools.values()))
        log.info("restored", partition=number, pools=len(pools), clients=clients, seconds=round(restored.seconds, 3))

    def _stop_serving(self, number: int) -> None:
        self.served.pop(number, None)
        self._reader.stop(number)
