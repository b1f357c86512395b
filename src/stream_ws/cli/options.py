"""The options that several commands share, each declared once."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from stream_ws.cli.declaring import option
from stream_ws.errors import StreamWsError
from stream_ws.processing.settings import Clock, Limits, Settings
from stream_ws.processing.times import DAY, format_duration, parse_duration
from stream_ws.scheduling.limits import Refusal
from stream_ws.scheduling.policies import DEFAULT_POLICY, POLICIES, PolicySettings
from stream_ws.scheduling.policies.lazy import DEFAULT_LAZY_LIMIT

policy_option = partial(option, rich_help_panel="Policy")
limit_option = partial(option, rich_help_panel="Limits")


DEFAULT_SLOT = "1s"
SLOT_HELP = "The length of a slot, such as 100ms or 10s."

Log = Annotated[Path, typer.Argument(metavar="LOG", help="An event log or a stay table; - is standard input.")]
Slot = Annotated[str, option("--slot", SLOT_HELP, metavar="DURATION")]
Out = Annotated[Path, option("--out", "Where to write; - is standard output.", metavar="FILE")]


def duration(flag: str, text: str) -> int:
    try:
        return 0 if text == "0" else parse_duration(text)
    except Refusal as refusal:
        raise StreamWsError(f"{flag}: {refusal}") from None


def slot_length(text: str) -> int:
    if not 1000 <= (length := duration("--slot", text)) <= 366 * DAY:
        raise StreamWsError(f"--slot must be from 1us to 366d, not {text}")
    return length


def lead_length(text: str) -> int:
    if (length := duration("--lead", text)) > 366 * DAY:
        raise StreamWsError(f"--lead must be at most 366d, not {text}")
    return length


@dataclass
class Dials:
    reallocation_cost: Annotated[
        float, policy_option("--reallocation-cost", "The weight of a move against channels. adaptive steers by it.")
    ] = 1.0
    lazy_limit: Annotated[
        str, policy_option("--lazy-limit", "When lazy tidies up: additive, ratio, never, or a fixed ratio such as 1.5.")
    ] = DEFAULT_LAZY_LIMIT
    no_big_channel: Annotated[bool, policy_option("--no-big-channel", "classified without its big channel.")] = False

    def policy_settings(self, name: str = DEFAULT_POLICY) -> PolicySettings:
        try:
            return PolicySettings(name, self.reallocation_cost, self.lazy_limit, not self.no_big_channel)
        except ValueError as error:
            raise StreamWsError(str(error)) from None


@dataclass
class PolicyOptions(Dials):
    policy: Annotated[str, policy_option("--policy", f"One of {', '.join(POLICIES)}.")] = DEFAULT_POLICY
    pool_policy: Annotated[
        list[str] | None,
        policy_option("--pool-policy", "Another policy for one pool. Repeatable.", metavar="POOL=NAME"),
    ] = None

    def settings(self, slot: str, clock: Clock, lead: str, limits: Limits) -> Settings:
        pairs = [text.rpartition("=") for text in self.pool_policy or ()]
        if bad := [name for pool, _, name in pairs if not pool]:
            raise StreamWsError(f"--pool-policy takes POOL=NAME, not {bad[0]!r}")
        per_pool = {pool: self.policy_settings(name) for pool, _, name in pairs}
        return Settings(
            self.policy_settings(self.policy), per_pool, slot_length(slot), clock, lead_length(lead), limits
        )


@dataclass
class LimitOptions:
    max_clients: Annotated[int, limit_option("--max-clients", "In a pool.", min=1)] = Limits.max_clients
    max_pools: Annotated[int, limit_option("--max-pools", "In a partition, or a log.", min=1)] = Limits.max_pools
    max_jump: Annotated[
        str, limit_option("--max-jump", "Of the event clock, in a pool that has clients.", metavar="DURATION")
    ] = format_duration(Limits.max_jump)

    def limits(self) -> Limits:
        return Limits(self.max_clients, self.max_pools, duration("--max-jump", self.max_jump))
