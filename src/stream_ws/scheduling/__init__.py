"""The scheduler: no I/O, no clock, no randomness, and no import from the rest of the package."""
