"""What `verify` reports."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

Kind = Literal["collision", "missed window", "lost record", "unserved event", "bad record"]

NAMED = 10  # offenders of each kind


class Finding(NamedTuple):
    kind: Kind
    pool: str | None
    detail: str

    def __str__(self) -> str:
        return f"{self.kind}: {self.detail}" if self.pool is None else f"{self.kind}: pool {self.pool!r}: {self.detail}"


@dataclass
class Verdict:
    pools: int = 0
    rounds: int = 0
    decisions: int = 0
    counts: Counter[Kind] = field(default_factory=Counter)
    first: list[Finding] = field(default_factory=list)

    @property
    def passed(self) -> bool:
        return not self.counts

    def add(self, kind: Kind, pool: str | None, detail: str) -> None:
        self.counts[kind] += 1
        if self.counts[kind] <= NAMED:
            self.first.append(Finding(kind, pool, detail))
