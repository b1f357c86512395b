"""Records for feeding a processor directly."""

from stream_ws.processing.events import encode


class PlainRecord:
    def __init__(self, value, offset=0, key=None, timestamp=-1, headers=None):
        self.value, self.offset, self.key = lambda: value, lambda: offset, lambda: key
        self.timestamp, self.headers = lambda: (1, timestamp), lambda: headers


def records_of(events):
    return [PlainRecord(encode(event), offset) for offset, event in enumerate(events)]
