"""Logs on disk: reading them, writing them, and generating workloads."""
