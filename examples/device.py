"""A device that joins a pool, learns if it was refused, sends when its turn comes, and leaves.

python examples/device.py meter-7 --window 3 --sends 3
"""

import argparse
import json
import sys

from stream_ws import Refusal, StreamWsError, join


def live(name, window, sends, pool, servers, prefix):
    with join(name, window, pool, bootstrap_servers=servers, prefix=prefix) as member:
        for sent, turn in enumerate(member, 1):
            print(json.dumps({"slot": turn.slot, "channel": turn.channel}), flush=True)  # A real device transmits here.
            if sent == sends:
                member.leave()  # The loop goes on through any turn that comes before the release takes effect.


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name")
    parser.add_argument(
        "--window", type=lambda text: int(text) if text.isdecimal() else text, default=5, help="5, or 30s"
    )
    parser.add_argument("--sends", type=int, default=3, help="leave after this many transmissions")
    parser.add_argument("--pool", default="default")
    parser.add_argument("--bootstrap-servers", dest="servers", default="localhost:9092")
    parser.add_argument("--prefix", default="ws")
    try:
        live(**vars(parser.parse_args()))
    except Refusal as refusal:
        sys.exit(f"refused: {refusal}")
    except StreamWsError as error:
        sys.exit(str(error))
