"""Bytes in, records out: what `replay` and both engines share."""
