"""A client as a row of the table, and back."""

from stream_ws.scheduling.forest import Seat
from stream_ws.scheduling.rows import FORMAT_VERSION, Row
from stream_ws.scheduling.tree import Client, Lease


def row_of(client: Client) -> Row:
    assert client.decision is not None
    period = client.leaf.period
    is_power_of_two = period & (period - 1) == 0
    splits = () if is_power_of_two else client.leaf.splits()
    lease = client.lease
    if lease is None:
        return Row(FORMAT_VERSION, client.decision, client.due, splits, client.earlier, client.stay)
    heard = lease.heard
    return Row(
        FORMAT_VERSION, client.decision, client.due, splits, client.earlier, client.stay, heard, lease.own_length
    )


def seat_of(row: Row, is_leased: bool) -> Seat:
    """The stored client, and where in the forest it belongs. A row keeps its lease after the pool has lost its own."""
    decision = row.decision
    client = Client(decision.client, decision.window)
    client.decision = decision
    client.due = row.due
    client.earlier = row.earlier
    client.stay = row.stay
    if is_leased:
        client.lease = Lease(row.heard, row.lease)
    splits = row.splits or (2,) * (decision.period.bit_length() - 1)
    return Seat(client, decision.channel, decision.offset, splits)
