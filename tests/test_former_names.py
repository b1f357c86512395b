"""What was written against the first release keeps working."""

import ast
from importlib import import_module

import pytest

from stream_ws.former_names import MODULES, NAMES


def look_up(dotted):
    module, _, name = f"stream_ws.{dotted}".rpartition(".")
    return getattr(import_module(module), name)


@pytest.mark.parametrize("former", NAMES)
def test_a_former_name_gives_what_the_present_one_does(former):
    assert look_up(former) is look_up(NAMES[former])


def test_a_former_module_gives_its_successors_names_and_no_others():
    assert look_up("kafka.worker.Worker") is look_up(f"{MODULES['kafka.worker']}.Worker")
    with pytest.raises(AttributeError, match="Nobody"):
        look_up("kafka.worker.Nobody")


def test_everything_that_the_first_releases_own_tests_benchmarks_and_examples_import_is_still_there(release):
    files = [
        path for top in ("tests", "benchmarks", "examples") for path in (release.source.parent / top).rglob("*.py")
    ]
    imports = [
        node for path in files for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)
    ]
    wanted = {
        (node.module, alias.name) for node in imports if node.module.startswith("stream_ws") for alias in node.names
    }
    assert len(wanted) > 50
    missing = [(module, name) for module, name in wanted if not hasattr(__import__(module, fromlist=[name]), name)]
    assert missing == []
