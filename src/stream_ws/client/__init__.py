"""For programs that obey the decisions."""
