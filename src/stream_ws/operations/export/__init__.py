"""A deployment's active clients as an event log, so that another deployment can take them over.

There are two sources. `table` reads the table, which holds everything unless Kafka has lost some of it. `decisions`
reads the allocations topic, which holds only what has not expired. `merging` combines the two for one pool, and
`service` does so for all pools and says what remains unknown.
"""

from stream_ws.operations.export.service import Export, Source, export

__all__ = ["Export", "Source", "export"]
