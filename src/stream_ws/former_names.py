"""Keeps the first release's imports working, where a module or a name has since moved or been renamed.

Nothing in the package uses these names. They are all in this one table so that the code itself need not mention them.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType

# Former modules, each with the module that has most of its names now.
MODULES = {
    "faust_engine.agent": "engines.faust.agent",
    "faust_engine.entries": "engines.faust.entries",
    "faust_engine.worker": "engines.faust.worker",
    "kafka.batch": "engines.output",
    "kafka.membership": "engines.transactional.membership",
    "kafka.pacing": "engines.transactional.pacing",
    "kafka.partitions": "engines.transactional.partitions",
    "kafka.restore": "engines.transactional.restore",
    "kafka.transactions": "engines.transactional.transactions",
    "kafka.worker": "engines.transactional.worker",
    "processing.ground": "processing.fixed_settings",
}

# Former names, each with its present one.
NAMES = {
    "cli.options.KafkaOptions": "cli.kafka_options.KafkaOptions",
    "cli.options.ReadingOptions": "cli.reading_options.ReadingOptions",
    "cli.options.TopicOptions": "cli.kafka_options.TopicOptions",
    "cli.options.kafka_option": "cli.kafka_options.kafka_option",
    "cli.options.log_option": "cli.reading_options.log_option",
    "client.catching_up.deployment_ground": "client.catching_up.deployment_settings",
    "faust_engine.agent.Scheduler": "engines.faust.scheduler.Scheduler",
    "faust_engine.entries.Progress": "engines.faust.progress.Progress",
    "kafka.batch.Share": "engines.transactional.served.PartitionBatch",
    "kafka.partitions.Served": "engines.transactional.served.ServedPartition",
    "kafka.table_reading.stored_ground": "kafka.table_reading.stored_settings",
    "kafka.transactions.GaveUp": "kafka.transactional.GaveUp",
    "kafka.transactions.persist": "kafka.transactional.persist",
    "kafka.transactions.put": "kafka.producing.put",
    "kafka.transactions.wait_for_room": "kafka.producing.wait_for_room",
    "local.demo.endlessly": "local.demo_events.repeated",
    "local.demo.pace": "local.demo_events.pace",
    "processing.ground.Ground": "processing.fixed_settings.FixedSettings",
    "processing.table.Stored": "processing.versions.Stored",
    "processing.table.checkpoint_record": "processing.checkpoint.checkpoint_record",
    "processing.table.pool_records": "processing.table_writing.pool_records",
    "recordings.json_logs.array_items": "recordings.json_items.array_items",
    "recordings.json_logs.numbered_lines": "recordings.json_items.numbered_lines",
    "scheduling.figures.Tally": "scheduling.tally.Tally",
}

_PREFIX = "stream_ws."
_AFFECTED = {*MODULES, *(name.rpartition(".")[0] for name in NAMES)}


class _Finder(MetaPathFinder):
    def find_spec(self, fullname: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        if not fullname.startswith(_PREFIX) or fullname.removeprefix(_PREFIX) not in _AFFECTED:
            return None
        spec = PathFinder.find_spec(fullname, path) or ModuleSpec(fullname, None)
        spec.loader = _Loader(spec.loader)
        return spec


class _Loader(Loader):
    """Loads a module as usual if it still exists, and then lets it answer for its former names."""

    def __init__(self, usual: Loader | None) -> None:
        self._usual = usual

    def create_module(self, spec: ModuleSpec) -> ModuleType | None:
        return self._usual.create_module(spec) if self._usual else None

    def exec_module(self, module: ModuleType) -> None:
        if self._usual:
            self._usual.exec_module(module)
        vars(module)["__getattr__"] = lambda name: _look_up(module.__name__.removeprefix(_PREFIX), name)


def _look_up(module: str, name: str) -> object:
    present = NAMES.get(f"{module}.{name}")
    if present is None and module in MODULES and not name.startswith("__"):
        present = f"{MODULES[module]}.{name}"
    if present is None:
        raise AttributeError(f"module {_PREFIX + module!r} has no attribute {name!r}")
    present_module, _, present_name = present.rpartition(".")
    return getattr(import_module(_PREFIX + present_module), present_name)


sys.meta_path.insert(0, _Finder())
