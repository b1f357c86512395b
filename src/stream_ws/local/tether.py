"""Runs commands, one after the other, for only as long as this process's standard input stays open.

The owner holds the other end of that pipe, and the system closes it however the owner dies, SIGKILL included. So no
JVM outlives its owner. Arguments: a scratch directory, which is removed last, and the commands as a JSON array.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading

GRACE_SECONDS = 15


def main(scratch: str, commands: str) -> int:
    orphaned = threading.Event()

    def watch() -> None:
        os.read(sys.stdin.fileno(), 1)
        orphaned.set()

    signal.signal(signal.SIGTERM, lambda *_: orphaned.set())
    threading.Thread(target=watch, daemon=True).start()
    try:
        for command in json.loads(commands):
            if (code := run(command, orphaned)) or orphaned.is_set():
                return code
        return 0
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def run(command: list[str], orphaned: threading.Event) -> int:
    child = subprocess.Popen(command, stdin=subprocess.DEVNULL)
    while child.poll() is None and not orphaned.wait(0.05):
        pass
    child.terminate()
    try:
        return child.wait(GRACE_SECONDS)
    except subprocess.TimeoutExpired:
        child.kill()
        return child.wait()


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
