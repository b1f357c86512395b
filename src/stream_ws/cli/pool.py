"""`stream-ws pool`."""

from dataclasses import asdict, dataclass
from enum import StrEnum
from functools import partial
from typing import Annotated

import msgspec
import typer

from stream_ws.cli.declaring import option
from stream_ws.cli.kafka_options import KafkaOptions
from stream_ws.cli.options import duration
from stream_ws.cli.terminal import console, counted, note, print_table, say
from stream_ws.errors import StreamWsError
from stream_ws.operations.pools import PoolAdmin, PoolState
from stream_ws.processing.times import SECOND, format_duration
from stream_ws.scheduling.limits import brief
from stream_ws.scheduling.refusals import Refusal

_DEFAULT = "default"  # This value hands a setting back to the workers' option.
_HEADERS = ("pool", "policy", "cap", "lease", "clients", "load", "channels", "peak", "turned away", "expired", "stale")

# These have variables of their own. Otherwise a shell that holds the workers' settings would fix them in the pool.
_setting = partial(option, prefix="STREAM_WS_CONFIGURE_", rich_help_panel="Settings for configure")


class Action(StrEnum):
    LIST = "list"
    CONFIGURE = "configure"
    CLOSE = "close"


@dataclass
class NewSettings:
    max_channels: Annotated[str | None, _setting("--max-channels", "A number, none or default.", metavar="N")] = None
    lease: Annotated[str | None, _setting("--lease", "Slots, a duration, none or default.", metavar="LENGTH")] = None
    policy: Annotated[str | None, _setting("--policy", "A policy's name, or default.", metavar="NAME")] = None

    def event_fields(self) -> dict[str, str | None]:
        given = {name: value for name, value in asdict(self).items() if value is not None}
        return {name: None if value in (_DEFAULT, "null") else value for name, value in given.items()}


def pool(
    kafka: KafkaOptions,
    settings: NewSettings,
    action: Annotated[Action, typer.Argument(help="close releases every client of the pool.")] = Action.LIST,
    name: Annotated[str | None, typer.Argument(metavar="[POOL]", help="Only list can do without it.")] = None,
    timeout: Annotated[str, option("--timeout", "How long to wait for a worker.", metavar="DURATION")] = "30s",
    as_json: Annotated[bool, option("--json", "List all the figures, as JSON.")] = False,
) -> None:
    """List the pools, or configure or close one and wait for the outcome."""
    fields = settings.event_fields()
    if action is not Action.LIST and name is None:
        raise StreamWsError(f"name the pool: stream-ws pool {action} POOL")
    if bool(fields) != (action is Action.CONFIGURE):
        raise StreamWsError("--max-channels, --lease and --policy belong to `pool configure`, which needs one or more")
    admin = PoolAdmin(kafka.connection(), duration("--timeout", timeout) / SECOND)
    try:
        if name is None:
            _print(admin, admin.pools(), as_json)
        elif action is Action.LIST:
            _print(admin, [admin.pool(name)], as_json)
        elif action is Action.CONFIGURE:
            _print(admin, [admin.configure(name, fields)], as_json)
        else:
            say(f"closed pool {brief(name)}, which had {counted(admin.close(name).figures.clients, 'client')}")
    except Refusal as refusal:
        note(f"refused: {refusal} [{refusal.code}]")
        raise typer.Exit(1) from None


def _print(admin: PoolAdmin, pools: list[PoolState], as_json: bool) -> None:
    if as_json:
        listing = {
            state.name: msgspec.structs.asdict(state.figures) | {"configured": state.configured} for state in pools
        }
        print(msgspec.json.format(msgspec.json.encode({"pools": listing}).decode()))
        return
    if not pools:
        say("There are no open pools.")
        return
    slot_length = admin.settings.slot_nanoseconds if admin.settings else None
    rows = [_row(state, slot_length) for state in pools]
    print_table(console(), _HEADERS, rows, spare=("stale", "load", "peak"), left=4)
    if any(msgspec.to_builtins(state.configured) for state in pools):
        say("* is the pool's own setting, which outranks the workers' option.")
    for state in pools:
        if state.figures.channels_above_cap:
            above = counted(state.figures.channels_above_cap, "channel")
            say(f"Pool {brief(state.name)} still uses {above} above its cap, and admits nobody until it has drained.")


def _row(state: PoolState, slot_length: int | None) -> list[str]:
    figures = state.figures
    own = state.configured
    lease = format_duration(figures.lease * slot_length) if figures.lease and slot_length else figures.lease
    settings = ((figures.policy, own.policy), (figures.max_channels, own.max_channels), (lease, own.lease))
    counts = (figures.channels, figures.peak_channels, figures.turned_away, figures.expired, figures.stale)
    return [
        state.name,
        *(f"{value or 'none'}{'' if configured is None else '*'}" for value, configured in settings),
        f"{figures.clients:,}",
        f"{figures.load:.2f}",
        *(f"{count:,}" for count in counts),
    ]
