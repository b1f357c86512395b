"""How well a cap is used. `make bench ONLY=cap` has the full table, and these hold its shape on other seeds."""

from statistics import mean

import pytest

from benchmarks.cap import admits, carried, fill
from stream_ws import Pool

A_LONG_GAP = 100  # Clients that arrive this far apart have all been transmitting, so their moves need bridges.


@pytest.mark.parametrize(
    ("workload", "cap", "seeds", "least"),
    [
        ("uniform", 1, 100, 0.70),
        ("uniform", 4, 20, 0.85),
        ("uniform", 16, 5, 0.88),
        ("vehicle-bus", 1, 20, 0.87),
        ("vehicle-bus", 4, 5, 0.93),
        ("vehicle-bus", 16, 2, 0.95),
    ],
)
def test_a_capped_pool_is_well_filled_before_anyone_is_turned_away(workload, cap, seeds, least):
    assert mean(fill(workload, cap, seed, A_LONG_GAP) for seed in range(100, 100 + seeds)) >= least


@pytest.mark.parametrize(("workload", "least"), [("uniform", 0.88), ("vehicle-bus", 0.96)])
def test_a_capped_pool_carries_nearly_what_an_ideal_one_would(workload, least):
    share, figures = carried(workload, 8, seed=100, duration=8000)
    assert share >= least
    assert figures.retimes <= 0.3 * figures.rounds


def test_a_channel_is_laid_out_afresh_if_its_first_split_suits_the_later_clients_badly():
    pool = Pool(max_channels=1)
    # A window of 6 splits the channel in halves first, but two windows of 3 fit only if it is split in thirds.
    assert all(admits(pool, f"c{index}", window, 0) for index, window in enumerate((6, 6, 3, 3)))
    assert pool.figures().load == pytest.approx(1)
