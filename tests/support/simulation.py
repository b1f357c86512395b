"""The dumbest possible check of one pool's decisions: play every slot, and see who transmits."""

from collections import deque


def simulate(decisions, afterwards=None):
    """The kinds of fault that occur, up to `afterwards` slots past the last decision."""
    pending, current, due, faults = deque(decisions), {}, {}, set()
    longest = max(getattr(decision, "window", 1) for decision in decisions)
    for slot in range(decisions[0].from_slot, decisions[-1].from_slot + (afterwards or 3 * longest)):
        while pending and pending[0].from_slot == slot:
            decision = pending.popleft()
            if decision.type == "release":
                current.pop(decision.client, None)
                due.pop(decision.client, None)
            else:
                current[decision.client] = decision
                due[decision.client] = min(due.get(decision.client, 2**60), slot + decision.window - 1)
        senders = {}
        for client, placed in current.items():
            channels = [placed.channel] if slot % placed.period == placed.offset else []
            if placed.bridge and placed.bridge.slot == slot:
                channels.append(placed.bridge.channel)
            if any(senders.setdefault(channel, client) != client for channel in channels):
                faults.add("collision")
            if channels:
                due[client] = slot + placed.window
            elif due[client] <= slot:
                faults.add("missed window")
    return faults
