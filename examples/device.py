"""A device that announces itself, learns if it was refused, sends when told, and leaves.

python examples/device.py meter-7 --window 3 --sends 3
"""

import argparse
import json
import sys

from confluent_kafka import Producer

from stream_ws import Follower, Gap, Late, Refused


def live(name, window, sends, pool, servers, prefix):
    producer = Producer({"bootstrap.servers": servers, "enable.idempotence": True, "partitioner": "murmur2_random"})

    def announce(**event):
        producer.produce(f"{prefix}.events", json.dumps({"client": name, **event}), key=pool)
        if producer.flush(10):
            sys.exit("cannot reach Kafka")

    # Follow first and announce second, so that no answer can come too early.
    with Follower(pool, servers, prefix, refusals=True) as follower:
        announce(type="arrival", window=window)
        last_slot, sent = 0, 0
        while True:
            turn = follower.next_transmission(name, max(last_slot + 1, follower.current_slot()))
            if turn is None and sent >= sends:
                return  # released; until then the slots were still ours to use
            wait = follower.seconds_until(turn.slot) if turn else 1
            if wait <= 0:
                print(json.dumps(turn._asdict()), flush=True)  # a real device transmits here
                last_slot, sent = turn.slot, sent + 1
                if sent == sends:
                    announce(type="departure")
            for news in follower.poll(min(wait, 0.2)):
                if isinstance(news, Refused) and news.client == name:
                    sys.exit(f"refused: {news.reason}")
                if isinstance(news, Gap | Late):
                    print(f"warning: {news}", file=sys.stderr)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name")
    parser.add_argument("--window", type=int, default=5, help="in slots")
    parser.add_argument("--sends", type=int, default=3, help="leave after this many transmissions")
    parser.add_argument("--pool", default="default")
    parser.add_argument("--bootstrap-servers", dest="servers", default="localhost:9092")
    parser.add_argument("--prefix", default="ws")
    live(**vars(parser.parse_args()))
