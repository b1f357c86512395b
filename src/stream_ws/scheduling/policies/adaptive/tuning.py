"""The constants of `adaptive`: one set for every workload.

A price is in units of the client's own load, so 0.1 is as bad as a period 10% shorter than its window. `H` is the
pool's load, taken as at least 1. The trend runs from -1, when all recent events were arrivals, to +1, when all were
departures; a `*_TREND` constant multiplies its price by `constant ** trend`.

The values come from a random search on generated workloads, ramps and hourly timetables among them. They were
then rounded, and checked against a real timetable. The optimum is broad, but any change alters a log's decisions.
"""

# The trend remembers about this many events for each client in the pool.
TREND_MEMORY = 3.0

# Choosing a leaf.
SPLIT_PRICE = 0.04  # for each halving of a free leaf: whole leaves are what large clients need
# Like sizes go together, because a channel of a few large clients is cheap to empty. That matters while a pool grows.
MISMATCH_PRICE = 0.14  # times cost * sqrt(H), for joining clients whose windows are unlike one's own
MISMATCH_LOAD = 256  # the H from which that price stops growing, lest it outweigh any waste
MISMATCH_TREND = 0.05
SMALL_WINDOW = 4.0  # in typical windows of the pool; from there on all clients count as equally small
# A channel with few clients may drain by itself, so it should not be refilled, least of all by an evacuee.
SPARSE_PRICE = 0.08
SPARSE_PRICE_EVACUEE = 3.0

# Opening a channel: freely while the pool grows, and reluctantly while there is idle capacity.
OPEN_PRICE = 1.5  # times (1 + idle channels) / sqrt(H)
OPEN_TREND = 4.0

# Closing a channel is worth some number of moves, counted in the clients that a full channel typically holds.
CLOSE_IDLE = 0.82  # idle channels' worth of capacity below which no attempt is made
CLOSE_WORTH_LEAST = 0.04
CLOSE_WORTH = 1.2  # times (idle channels - CLOSE_IDLE) / H ** CLOSE_DILUTION
CLOSE_DILUTION = 0.75  # one channel means less to the ratio of a larger pool
CLOSE_TREND = 15.0
PATIENCE = 0.25  # after a failed attempt, departures to wait for each client of the channels that were tried

# Making room by retiming neighbours.
RETIME_PRICE = 0.18
RETIME_LOAD_PRICE = 0.3  # for each unit of load that is retimed
RETIME_WASTE = 1.0  # the highest price of a leaf to which a neighbour may be retimed
RETIME_RATE = 0.26  # retimes earned a round; at most one per client, plus CROWD, can be saved up

# A client whose window changes stays put if its period wastes no more than this.
RESIZE_WASTE = 0.25

# Bounds on the search, which keep an event's time independent of the pool's size.
CANDIDATES = 10  # free leaves priced, or a few more to finish a period
PER_PERIOD = 8  # of those, with one period
ROOMY_CHANNELS = 8  # the emptiest, in which room is sought
BRANCHES = 4  # whose clearing is tried
CROWD = 24  # the most clients retimed to clear one
VICTIMS = 6  # the channels with the fewest clients, whose closing is tried

# Bounds on what is tried under a cap before a client is turned away.
FREE_POSITIONS = 6  # free leaves on which it is tried
PLANNED_BRANCHES = 32  # branches for which a new arrangement is worked out
REARRANGEMENTS = 6  # of those that work, the ones that are offered to the handover
