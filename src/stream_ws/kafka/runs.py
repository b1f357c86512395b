"""Cutting what a consumer returns into runs. Every record passes through this loop, so it is compiled."""

from confluent_kafka import Message


def runs_of(messages: list[Message]) -> list[list[Message]]:
    """Each run is either one error, or records of one partition whose offsets rise."""
    runs: list[list[Message]] = []
    run: list[Message] = []
    run_partition = -1  # No record has this partition, so the next one starts a run.
    last_offset = 0
    for message in messages:
        if message.error() is not None:
            runs.append([message])
            run_partition = -1
            continue
        partition = message.partition() or 0
        offset = message.offset() or 0
        if partition != run_partition or offset <= last_offset:
            run = []
            runs.append(run)
            run_partition = partition
        run.append(message)
        last_offset = offset
    return runs
