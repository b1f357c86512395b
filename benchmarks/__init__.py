"""Benchmarks. Each prints a Markdown table; speeds are compared within one run, since machines differ."""
