"""Polls many sensors over a few shared lines. Each sensor is a client, and each channel is a line.

python examples/poller.py --sensors 20 --window 8s --seconds 10
"""

import argparse
import asyncio
import sys
from contextlib import suppress

from stream_ws import NoRoom, Refusal, StreamWsError, join


async def poll(sensor, window, **where):
    try:
        async with join(sensor, window, **where) as member:
            async for turn in member:
                print(f"slot {turn.slot}: polling {sensor} on line {turn.channel}", flush=True)
    except NoRoom:
        print(f"there is no room for {sensor}", file=sys.stderr)


async def main(sensors, seconds, **terms):
    # When the time is up the tasks are cancelled, and each sensor departs on its way out of `async with`.
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds), asyncio.TaskGroup() as tasks:
            for number in range(sensors):
                tasks.create_task(poll(f"sensor-{number}", **terms))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sensors", type=int, default=20)
    parser.add_argument("--window", default="8s", help="poll each sensor at least this often")
    parser.add_argument("--seconds", type=float, default=10, help="stop after this long")
    parser.add_argument("--pool", default="sensors")
    parser.add_argument("--bootstrap-servers", default="localhost:9092")
    parser.add_argument("--prefix", default="ws")
    try:
        asyncio.run(main(**vars(parser.parse_args())))
    except* (Refusal, StreamWsError) as failures:
        sys.exit(str(failures.exceptions[0]))
