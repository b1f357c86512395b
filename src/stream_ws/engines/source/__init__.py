"""Scheduling from somebody else's topic. A relay beside each worker translates its records into the events topic.

One transaction holds a batch's events, its dead letters and the position that has been reached in the source topic, so
each record is translated exactly once. The source topic itself is only read.
"""
