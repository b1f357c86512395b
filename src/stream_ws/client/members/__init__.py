"""Taking part in a pool: joining it, taking turns, and leaving."""
