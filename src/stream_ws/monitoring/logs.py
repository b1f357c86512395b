"""Logs go to standard error: JSON for machines, and for a terminal, lines in which every value is quoted."""

import logging
import sys

import structlog

from stream_ws.processing.processor import Output

log = structlog.get_logger()


class _Relay(logging.Handler):
    """Libraries' warnings, in our format."""

    def emit(self, record: logging.LogRecord) -> None:
        log.warning("library message", source=record.name, text=record.getMessage())


def configure_logging(level: int = logging.INFO) -> None:
    logging.basicConfig(level=logging.WARNING, handlers=[_Relay()], force=True)
    logging.captureWarnings(True)
    renderer: list[structlog.typing.Processor] = (
        [structlog.dev.ConsoleRenderer(repr_native_str=True, exception_formatter=structlog.dev.plain_traceback)]
        if sys.stderr.isatty()
        else [structlog.processors.format_exc_info, structlog.processors.JSONRenderer()]
    )
    structlog.configure(
        processors=[structlog.processors.add_log_level, structlog.processors.TimeStamper(fmt="iso"), *renderer],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=lambda *_: structlog.WriteLogger(sys.stderr),
    )


def log_output(partition: int, output: Output) -> None:
    """What an operator should hear of a batch. Refusals take one line a batch: the dead letters have each of them."""
    if output.dead_letters:
        log.warning("events refused", partition=partition, count=len(output.dead_letters), first=output.first_refusal)
    for pool in output.unordered:
        log.warning(
            "a pool's events enter through several partitions and may be reordered; key them by pool", pool=pool
        )
