"""`python -m tests.soak` runs the soak on three brokers. `make soak` runs it after the one on a single broker."""

import argparse
from collections import Counter
from functools import partial
from random import Random

from tests.soak.storm import ClusterStorm, plan_waves
from tests.support.faults import kept_on_failure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=200, help="at least so many")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", action="store_true", help="keep the logs even if the soak passes")
    arguments = parser.parse_args()
    waves = plan_waves(arguments.faults, Random(arguments.seed))
    with kept_on_failure(always=arguments.keep) as directory:
        summary = ClusterStorm(directory, arguments.seed, partial(print, flush=True)).run(waves)
    faults = Counter(fault.replace("_", " ") for wave in waves for fault in wave)
    print(f"{faults.total()} faults:", ", ".join(f"{fault} {count}" for fault, count in faults.items()))
    print(f"each of {summary.events:,} acknowledged events was served once")
    print(f"each of {summary.expired:,} clients with a lease expired once, and none while it still renewed")
    print(summary.verdict)
    print(f"{summary.late:,} of {summary.decisions:,} decisions came late, the worst by {summary.latest:.1f} s")
    print(f"the longest pause in a pool's decisions was {summary.longest_pause:.1f} s")
    print(f"every worker was ready again within {summary.longest_recovery:.1f} s of a fault")


if __name__ == "__main__":
    main()
