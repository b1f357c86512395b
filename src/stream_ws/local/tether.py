"""Runs commands, one after the other, for only as long as this process's standard input stays open.

The owner holds the other end of that pipe, and the system closes it however the owner dies, SIGKILL included. So no
JVM outlives its owner. The arguments are a scratch directory, which is removed at the end, and the commands as a JSON
array. An owner that writes `KILL` to the pipe has the command killed at once, rather than asked to stop.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading

GRACE_SECONDS = 15
KILL = "k"


def main(scratch: str, commands: str) -> int:
    orphaned = threading.Event()
    kill_wanted = threading.Event()

    def watch_owner() -> None:
        if os.read(sys.stdin.fileno(), 1) == KILL.encode():
            kill_wanted.set()
        orphaned.set()

    signal.signal(signal.SIGTERM, lambda *_: orphaned.set())
    threading.Thread(target=watch_owner, daemon=True).start()
    try:
        for command in json.loads(commands):
            exit_code = run(command, orphaned, kill_wanted)
            if exit_code or orphaned.is_set():
                return exit_code
        return 0
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def run(command: list[str], orphaned: threading.Event, kill_wanted: threading.Event | None = None) -> int:
    """Run one command until it ends or its owner is gone. Returns its exit code."""
    child = subprocess.Popen(command, stdin=subprocess.DEVNULL)
    while child.poll() is None and not orphaned.is_set():
        orphaned.wait(0.05)
    if kill_wanted and kill_wanted.is_set():
        child.kill()
    else:
        child.terminate()
    try:
        return child.wait(GRACE_SECONDS)
    except subprocess.TimeoutExpired:
        child.kill()
        return child.wait()


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
