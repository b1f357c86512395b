"""Avro and Protobuf records, decoded with the schemas of a registry. This needs the `[registry]` extra."""
