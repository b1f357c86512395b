"""The constants of `adaptive`: one set for every workload.

A price is in units of the client's own load, so 0.1 is as bad as a period 10% shorter than its window. `H` is the
pool's load, and its typical window is its number of clients over `H`. Three kinds of constant scale a price:

- `*_SLOW` and `*_FAST` are raised to the power of a trend, which runs from -1 as a pool grows to +1 as it drains.
- `*_SIZE_POWER` is the power to which the size of the pool's clients is raised. That size is defined below.
- `*_DILUTION` is the power of `H` by which the price is divided, as one channel means less to a larger pool's ratio.

The values come from an evolution strategy, on fresh draws of the generated workloads and of random timetables and
pools whose load rises and falls. They were then rounded, and checked against a real timetable. The optimum is broad,
but any change alters a log's decisions.
"""

from typing import Final

# How many events each trend remembers.
SLOW_MEMORY: Final = 5.1  # For each client in the pool.
FAST_MEMORY: Final = 5.5

# The size of a pool's clients is 1 if this many fill a channel. Prices follow it only between the two limits.
USUAL_CLIENTS: Final = 25.0
SMALLEST_SIZE: Final = 0.125
LARGEST_SIZE: Final = 4.0
# A pool with a higher load is priced as if it were several pools with this one.
LARGE_LOAD: Final = 64.0

# Splitting a free leaf has a price, because large clients need whole leaves.
SPLIT_PRICE: Final = 0.03  # For each halving.
SEVEN_WAY_PRICE: Final = 0.098  # On top of that, since few windows suit the six leaves that such a split leaves over.

# Joining clients whose windows are unlike one's own has a price, because a channel of a few large clients is cheap to
# empty. It is high while a pool grows. It is low where clients are small: a channel then holds too many to be emptied
# cheaply in any case, and sorting them would only keep more channels part full.
MISMATCH_PRICE: Final = 0.14  # Times the reallocation cost. It falls past `LARGE_LOAD`, to keep huge pools tight.
MISMATCH_SLOW: Final = 0.0042
MISMATCH_FAST: Final = 0.15
MISMATCH_SIZE_POWER: Final = 1.6
MISMATCH_OF_SMALLER: Final = 0.42  # The part that a client pays if it is smaller than those whom it joins.
SMALL_WINDOW: Final = 3.6  # In typical windows of the pool. From there on, all clients count as equally small.

# Joining a channel with few clients has a price, because it may drain by itself. An evacuee might have to move again.
# A reallocation cost below 1 lowers both prices in proportion.
SPARSE_PRICE: Final = 0.32
SPARSE_FAST: Final = 11.0
SPARSE_PRICE_EVACUEE: Final = 2.4
SPARSE_DECAY: Final = 6.0  # How quickly the price falls as the channel's clients grow in number.

# Opening a channel is cheap while the pool grows, and dear while there is idle capacity or the client is small.
OPEN_PRICE: Final = 1.1  # Times the square of `OPEN_IDLE` plus the idle channels.
OPEN_IDLE: Final = 0.9
OPEN_DILUTION: Final = 0.48
OPEN_SLOW: Final = 3.1
OPEN_FAST: Final = 2.3
OPEN_SIZE_POWER: Final = -0.35
OPEN_WINDOW_POWER: Final = 0.1  # Of the client's window, in typical windows of the pool.

# Closing a channel is worth some number of moves, counted in the clients that a full channel typically holds. It is
# worth more while the pool drains, and more where clients are small, as their channels do not drain by themselves.
CLOSE_WORTH: Final = 1.1  # For each idle channel beyond `CLOSE_IDLE`.
CLOSE_IDLE: Final = 0.96
CLOSE_DILUTION: Final = 0.33
CLOSE_SLOW: Final = 630.0
CLOSE_FAST: Final = 2.6
CLOSE_SIZE_POWER: Final = -0.43

# How many departures pass between attempts to close a channel.
PACE: Final = 0.5  # After a success, for each client that was moved.
PATIENCE: Final = 0.045  # After a failure, for each client of the channels that were considered.
PATIENCE_AFTER_FAILURE: Final = 0.38  # And for each evacuation that was begun and given up.

# Retimes make room. They come out of a budget.
RETIME_RATE: Final = 0.285  # What a round earns.
RETIMES_PER_MOVE: Final = 0.35  # Set aside for each evacuee, whose bridge a later placement may displace with a retime.
RETIME_PRICE: Final = 0.14  # Of clearing a branch.
RETIME_DISCOUNT: Final = 0.56  # The part of that price that is waived when the budget is full.
RETIME_LOAD_PRICE: Final = 0.9  # For each unit of load that is retimed. It only decides which branch is tried first.
RETIME_WASTE_PRICE: Final = 0.69  # For each unit of capacity that the retimed clients would newly waste.
LAYOUT_PRICE: Final = 0.17  # Of laying out a channel afresh.
LAYOUT_CLIENT_PRICE: Final = 0.0063  # On top of that, for each client of the channel.

# A client whose window changes stays where it is if its period wastes no more than this.
RESIZE_WASTE: Final = 0.25

# Bounds on the search, which keep an event's time independent of the pool's size.
CANDIDATES: Final = 10  # Free leaves that are priced, or a few more to finish a period.
PER_PERIOD: Final = 8  # The most of those that have one period.
ROOMY_CHANNELS: Final = 10  # The emptiest channels, in which a branch to clear is sought.
BRANCHES: Final = 2  # Branches whose clearing is tried.
CROWD: Final = 24  # The most clients that are retimed to clear one.
LAYOUT_CHANNELS: Final = 2  # The emptiest channels, for which a new layout is planned.
LAYOUT_CLIENTS: Final = 32  # The most clients that are laid out afresh.
FEW_CHANNELS: Final = 10  # In a pool with more, no channel is laid out afresh for an evacuee.
VICTIMS: Final = 10  # The channels with the fewest clients, whose closing is tried.

# Bounds on what is tried under a cap before a client is turned away.
FREE_POSITIONS: Final = 6  # Free leaves on which it is tried.
PLANNED_BRANCHES: Final = 32  # Branches for which a new arrangement is planned.
REARRANGEMENTS: Final = 6  # Of the plans that work, those that are offered to the handover.
