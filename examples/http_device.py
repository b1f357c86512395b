"""A device that speaks only HTTP, with nothing but the standard library. It sends when its turn comes, and leaves.

python examples/http_device.py meter-8 --window 3 --sends 3
"""

import argparse
import json
import sys
import time
import uuid
from http.client import HTTPException
from urllib.error import HTTPError
from urllib.parse import quote
from urllib.request import Request, urlopen

# A decision is made one lead before it takes effect, so a device must ask more often than that. The default lead is 1s.
ASK_SECONDS = 0.25


class Device:
    def __init__(self, name, window, pool, gateways):
        self.path = f"/pools/{quote(pool, safe='')}/clients/{quote(name, safe='')}"
        self.arrival = {"window": window, "stay": uuid.uuid4().hex}
        self.gateways = gateways

    def call(self, method, query="", body=None, patience=15):
        """The first answer from any of the gateways, which are all alike. None if there is none."""
        for gateway in self.gateways:
            request = Request(gateway + self.path + query, body and json.dumps(body).encode(), method=method)
            try:
                with urlopen(request, timeout=patience) as response:
                    return json.load(response)
            except HTTPError as error:
                if error.code < 500:
                    sys.exit(f"refused: {json.load(error)['message']}")
            except (OSError, HTTPException):
                pass
        return None

    def live(self, sends, renew):
        if not self.call("PUT", body=self.arrival):
            sys.exit("no gateway has answered")
        renewed_at, last_slot = time.time(), 0
        while sends:
            if time.time() - renewed_at > renew:
                # A renewal counts once Kafka has it, so the device does not wait long for a worker's answer.
                self.call("PUT", body=self.arrival, patience=ASK_SECONDS)
                renewed_at = time.time()
            plan = self.call("GET", "?count=2", patience=1)
            if not plan:  # The device may have been moved, so it stays silent until it knows.
                time.sleep(ASK_SECONDS)
                continue
            turn = next((turn for turn in plan["transmissions"] if turn["slot"] > last_slot), None)
            wait = turn["time"] - time.time() if turn else ASK_SECONDS
            time.sleep(min(max(wait, 0), ASK_SECONDS))
            if wait < ASK_SECONDS and time.time() < turn["time"] + plan["now"]["slot_seconds"]:
                print(json.dumps({"slot": turn["slot"], "channel": turn["channel"]}), flush=True)  # Transmit here.
                last_slot, sends = turn["slot"], sends - 1
        self.call("DELETE", f"?stay={self.arrival['stay']}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name")
    parser.add_argument("--window", default="5", help="5, or 30s")
    parser.add_argument("--sends", type=int, default=3, help="leave after this many transmissions")
    parser.add_argument("--renew", type=float, default=10, help="seconds between renewals: a third of the pool's lease")
    parser.add_argument("--pool", default="default")
    parser.add_argument("--gateway", action="append", help="give several to fall back from one to the next")
    options = parser.parse_args()
    gateways = [url.rstrip("/") for url in options.gateway or ["http://127.0.0.1:8464"]]
    Device(options.name, options.window, options.pool, gateways).live(options.sends, options.renew)
