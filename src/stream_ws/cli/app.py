"""The `stream-ws` command.

It exits with 0 when it is done, and with 1 when it is done but something was refused or a check failed. It exits with 2
when the job cannot be done, after one line that says why.
"""

import gc
import os
import signal
import sys
from importlib.metadata import version
from typing import Annotated

import typer
from confluent_kafka import KafkaException

from stream_ws.cli import (
    broker,
    compare,
    demo,
    export,
    follow,
    gateway,
    generate,
    pool,
    record,
    replay,
    run,
    send,
    show,
    verify,
)
from stream_ws.cli.declaring import with_groups
from stream_ws.cli.terminal import note_failure
from stream_ws.errors import StreamWsError
from stream_ws.monitoring.build import scheduler_build

# Pools are large and long-lived, and make next to no cyclic garbage, so frequent collections would only rescan them.
GC_THRESHOLDS = (100_000, 20, 20)

COMMANDS = {
    "Try it": (demo.demo, broker.broker, generate.generate),
    "With Kafka": (run.run, gateway.gateway, send.send, record.record, show.show, follow.follow),
    "For operators": (pool.pool, export.export),
    "With a log": (replay.replay, compare.compare, verify.verify),
}

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode="rich")
for panel, commands in COMMANDS.items():
    for command in commands:
        app.command(rich_help_panel=panel)(with_groups(command))


@app.callback(invoke_without_command=True)
def _overview(
    context: typer.Context, show_version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False
) -> None:
    """Schedule periodic clients on shared channels. Every option is also a variable: --slot is STREAM_WS_SLOT."""
    if show_version:
        print(f"{version('stream-ws')} ({scheduler_build()})")
        raise typer.Exit
    if not context.invoked_subcommand:
        print(context.get_help())


def main() -> None:
    gc.set_threshold(*GC_THRESHOLDS)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))  # Exiting this way runs the clean-ups.
    try:
        sys.exit(app(prog_name="stream-ws", standalone_mode=False) or 0)
    except (KeyboardInterrupt, typer.Abort):
        sys.exit(128 + signal.SIGINT)
    except BrokenPipeError:
        # The reader of our output has left, as `head` does. Python's last flush must not fail on that again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(0)
    except (StreamWsError, typer.TyperException, KafkaException, OSError) as error:
        note_failure(_cause(error))
        sys.exit(2)


def _cause(error: Exception) -> str:
    match error:
        case typer.TyperException():
            text = error.format_message()
            if "extra argument" in text and any(word.startswith(("-X", "--kafka-property")) for word in sys.argv):
                return "unexpected extra argument, not shown in case it is a secret; -X takes one key=value"
            return text
        case KafkaException():
            return f"Kafka failed: {error.args[0].str()}"
        case OSError() if error.filename:
            return f"{error.filename}: {error.strerror}"
    return str(error)
