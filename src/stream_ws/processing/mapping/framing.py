"""The five bytes that a schema registry's serializer puts before a key or a value: a zero, then the schema's id."""

PREFIX_BYTES = 5


def is_framed(data: bytes) -> bool:
    return len(data) >= PREFIX_BYTES and data[0] == 0


def schema_id(data: bytes) -> int:
    return int.from_bytes(data[1:PREFIX_BYTES], "big")


def unframed(data: bytes) -> bytes:
    """The data without the prefix, if it has one."""
    return data[PREFIX_BYTES:] if is_framed(data) else data
