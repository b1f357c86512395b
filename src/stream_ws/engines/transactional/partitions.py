"""The partitions that a worker owns. Each is restored, then served, and in the end released."""

from concurrent.futures import Future

import structlog

from stream_ws.engines.deployment import Deployment
from stream_ws.engines.transactional.membership import Claim
from stream_ws.engines.transactional.restore import Restored, Restorer
from stream_ws.engines.transactional.served import ServedPartition
from stream_ws.kafka.reading import Reader
from stream_ws.monitoring.status import Status
from stream_ws.processing.processor import Processor
from stream_ws.processing.settings import Settings

log = structlog.get_logger()


class Partitions:
    def __init__(self, deployment: Deployment, settings: Settings, reader: Reader, status: Status) -> None:
        self.served: dict[int, ServedPartition] = {}
        self._restoring: dict[Claim, Future[Restored]] = {}
        self._claims: dict[int, Claim] = {}
        self._deployment = deployment
        self._restorer = Restorer(deployment, settings)
        self._reader = reader
        self._status = status

    @property
    def all_restored(self) -> bool:
        return not self._restoring

    @property
    def all_ready(self) -> bool:
        """Whether every partition is served, and has its settings stated in the table."""
        return self.all_restored and not self.needing_checkpoints()

    def needing_checkpoints(self) -> list[int]:
        return [number for number, served in self.served.items() if served.needs_checkpoint]

    def follow(self, claims: dict[int, Claim]) -> list[int]:
        """Catch up with the group's assignment and with finished restores. Returns the partitions released."""
        released = [number for number, claim in self._claims.items() if claims.get(number) is not claim]
        for number in released:
            self._release(number)
        only_worker = len(claims) == self._deployment.layout.partitions
        for number, claim in claims.items():
            if number not in self._claims:
                self._claims[number] = claim
                self._restoring[claim] = self._restorer.take_over(claim, only_worker)
        for claim, restore in list(self._restoring.items()):
            if restore.done() and claim.held:
                del self._restoring[claim]
                self._serve(claim, restore.result())
        return released

    def reload(self, served: ServedPartition) -> None:
        """Drop pools that are ahead of the table, restore them, and read their events again."""
        self._stop_serving(served.claim.partition)
        self._restoring[served.claim] = self._restorer.reload(served.claim, served.table_end)

    def _serve(self, claim: Claim, restored: Restored) -> None:
        number = claim.partition
        pools = restored.pools
        checkpoint = restored.checkpoint
        layout = self._deployment.layout
        self.served[number] = ServedPartition(
            claim,
            Processor(pools, number, layout.partitions, layout.room),
            last_event=checkpoint.last_event if checkpoint else None,
            table_end=restored.table_end,
            needs_checkpoint=not self._deployment.is_stated_in(checkpoint),
            interruptions_checked=self._reader.interruptions,
        )
        self._reader.start(number, restored.next_event)
        self._status.restored(number, pools.values(), restored.seconds)
        clients = sum(map(len, pools.values()))
        log.info("restored", partition=number, pools=len(pools), clients=clients, seconds=round(restored.seconds, 3))

    def _release(self, number: int) -> None:
        claim = self._claims.pop(number)
        self._restoring.pop(claim, None)
        self._stop_serving(number)
        self._status.released(number)
        log.info("released", partition=number)

    def _stop_serving(self, number: int) -> None:
        self.served.pop(number, None)
        self._reader.stop(number)
