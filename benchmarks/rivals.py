"""What the engines are measured against. Usage: `python -m benchmarks.rivals bare|quix SERVERS PREFIX BATCH`."""

import sys
import tempfile


def bare(servers, prefix, batch):
    """The limit: a decision and a row for each event, a transaction a batch, our client tuning, and no scheduling."""
    import msgspec
    from confluent_kafka import Consumer, Producer

    common = {"bootstrap.servers": servers, "retry.backoff.ms": 2, "socket.nagle.disable": True}
    fetching = {"auto.offset.reset": "earliest", "fetch.wait.max.ms": 100, "fetch.queue.backoff.ms": 10}
    consumer = Consumer({**common, **fetching, "group.id": prefix, "enable.auto.commit": False})
    producer = Producer({**common, "transactional.id": prefix, "delivery.report.only.error": True})
    producer.init_transactions()
    consumer.subscribe([f"{prefix}.events"])
    decode, encode, seq = msgspec.json.decode, msgspec.json.encode, 0
    allocations, schedule = f"{prefix}.allocations", f"{prefix}.schedule"
    while True:
        if not (messages := consumer.consume(1, 0.1)):
            continue
        messages += consumer.consume(int(batch) - 1, 0)
        producer.begin_transaction()
        for message in messages:
            event, seq = decode(message.value()), seq + 1
            decision = {
                "type": "allocation",
                "pool": event["pool"],
                "seq": seq,
                "round": seq,
                "client": event["client"],
                "window": 30,
                "channel": 0,
                "previous_channel": None,
                "period": 30,
                "offset": 0,
                "from_slot": event["slot"],
                "bridge": None,
            }
            producer.produce(allocations, encode(decision), message.key(), message.partition())
            key = encode((event["pool"], event["client"]))
            producer.produce(schedule, encode({"version": 1, "decision": decision, "due": 0}), key, message.partition())
        producer.send_offsets_to_transaction(
            consumer.position(consumer.assignment()), consumer.consumer_group_metadata()
        )
        producer.commit_transaction()


def quix(servers, prefix, batch):
    """Counts each pool's events, exactly once: two writes to its state and one output for each."""
    from quixstreams import Application

    def count(event, state):
        state.set("seq", seq := state.get("seq", 0) + 1)
        state.set(event["client"], event["slot"])
        return {"pool": event["pool"], "client": event["client"], "seq": seq}

    with tempfile.TemporaryDirectory() as directory:
        app = Application(
            servers,
            consumer_group=prefix,
            auto_offset_reset="earliest",
            processing_guarantee="exactly-once",
            commit_interval=0.1,
            commit_every=int(batch),
            state_dir=directory,
            loglevel="WARNING",
        )
        app.dataframe(app.topic(f"{prefix}.events")).apply(count, stateful=True).to_topic(
            app.topic(f"{prefix}.allocations")
        )
        app.run()


if __name__ == "__main__":
    {"bare": bare, "quix": quix}[sys.argv[1]](*sys.argv[2:])
