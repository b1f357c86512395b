"""Schedules periodic clients on shared channels."""
