import json

import pytest
from jsonschema import Draft202012Validator

from stream_ws import Pool
from stream_ws.client.schemas import schemas
from stream_ws.processing.events import encode
from tests.support.commands import ROOT
from tests.support.histories import apply, history


def test_the_committed_schemas_are_current():
    assert {path.name: path.read_text() for path in (ROOT / "docs/schemas").iterdir()} == schemas(), "run make schemas"


@pytest.mark.parametrize(
    ("name", "needed"), [("event", "client"), ("decision", "seq"), ("row", "due"), ("header", "tally")]
)
def test_a_schema_accepts_what_is_written_and_no_less(name, needed):
    pool, events = Pool(), history(1, 100)
    decisions = [decision for event in events for decision in apply(pool, event)]
    written = {"event": events, "decision": decisions, "row": list(map(pool.row, pool)), "header": [pool.header()]}
    validator = Draft202012Validator(json.loads(schemas()[f"{name}.json"]))
    for value in json.loads(encode(written[name])):
        validator.validate(value)
        del value[needed]
        assert not validator.is_valid(value)
