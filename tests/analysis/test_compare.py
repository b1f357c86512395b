import json
import re
import shlex
import subprocess
from fractions import Fraction
from math import ceil

import pytest

from stream_ws.analysis.compare import SAMPLES, PackedLog, compare, demand, runner, study
from stream_ws.analysis.compare.advice import study_table, table_notes
from stream_ws.analysis.compare.hashing import Visit, hashed_offset, hashed_peak
from stream_ws.analysis.report import render_study
from stream_ws.processing.events import Event
from stream_ws.processing.settings import Settings
from stream_ws.recordings.workloads import generate
from tests.support.commands import needs, stream_ws
from tests.support.histories import decide, entries, history, interleaved, write_lines
from tests.support.tools import CHROMIUM_FLAGS, command_for

HOSTILE_NAME = "<script>document.title='owned'</script>$x^$"
# The page forbids scripts of its own, so a page beside it does the looking.
INSPECTOR = """<iframe src="report.html" width="420" height="800" onload="
  const page = this.contentDocument;
  const drawn = [...page.images].filter(image => image.naturalWidth > 0).length;
  const overflow = page.documentElement.scrollWidth > page.documentElement.clientWidth;
  document.body.textContent = `drawn=${drawn} scripts=${page.scripts.length} rows=${page.querySelectorAll('tr').length}
    overflow=${overflow} requests=${this.contentWindow.performance.getEntriesByType('resource').length}
    pool=${page.querySelector('b').textContent.length}`"></iframe>"""


def peaks_in(output):
    """The table's first two columns."""
    rows = output.split("\n\n")[0].splitlines()[2:]
    return {cells[0]: int(cells[1]) for cells in (re.split(r"\s{2,}", row) for row in rows)}


def test_the_recommended_command_serves_everybody_on_the_recommended_channels(tmp_path):
    log = write_lines(tmp_path / "a log", generate("uniform", 400))
    output = stream_ws("compare", log, "--reallocation-cost", 2, "--lease", "10m", expect=1).stdout
    peaks = peaks_in(output)
    assert list(peaks)[:5] == ["preemptive", "lazy", "classified", "adaptive", "never"]
    sentence, command = output.splitlines()[-1].split(" To see it: stream-ws ")
    assert sentence.startswith("Recommendation: --policy adaptive")
    channels = int(re.search(r"on (\d+) channels", sentence)[1])
    assert peaks["least possible"] <= channels <= peaks["adaptive"] < peaks["hashing"]
    # The only refusals are the departures of clients whose leases had run out.
    replayed = stream_ws(*shlex.split(command), "--summary", "-", expect=1)
    figures = json.loads(replayed.stdout)["pools"]["default"]
    assert (figures["turned_away"], figures["peak_channels"], figures["lease"]) == (0, channels, 600)


def test_the_clients_turned_away_are_those_of_a_replay_under_the_cap():
    events = list(generate("uniform", 300))
    result = study(PackedLog(entries(events)), Settings(max_channels=3))
    admitted = sum(decision.type == "allocation" for decision in decide(events, max_channels=3))
    assert result.asked.turned_away == 300 - admitted > 0
    table = study_table(result)
    column = {row[0]: row[table.headers.index("turned away")] for row in table.rows}
    assert (column["adaptive"], column["lazy"]) == (str(300 - admitted), "-")


@pytest.mark.parametrize("seed", range(6))
def test_the_peaks_agree_with_counting_slot_by_slot(seed):
    events = history(seed, 150)
    result = study(PackedLog(entries(events)), Settings())
    windows, least, by_slot = {}, 0, {}
    for event in events:
        windows = {client: window for client, window in (windows | {event.client: event.window}).items() if window}
        least = max(least, ceil(sum(Fraction(1, window) for window in windows.values())))
        by_slot[event.slot] = windows
    present, hashing = {}, 1
    for slot in range(events[-1].slot + max(windows.values(), default=0)):
        present = by_slot.get(slot, present)
        hashing = max(hashing, sum(slot % window == hashed_offset(name, window) for name, window in present.items()))
    assert (result.demand.least, result.demand.hashing) == ({"p": least}, {"p": hashing})
    for run in result.runs[:4]:
        placed = [decision for decision in decide(events, run.label) if decision.type != "release"]
        channels = [place.channel for decision in placed for place in (decision, decision.bridge) if place]
        assert run.peak_channels == max(channels) + 1


def test_hashing_counts_only_around_the_peak_of_an_immense_log_and_says_so():
    visits = [Visit("a", 1, 0, 10**15), Visit("b", 1, 10**12, 10**12 + 5)]
    assert hashed_peak(visits, 10**12, 2, share=0.001) == (2, True)


def test_a_closed_pool_keeps_its_peak_and_the_logs_own_cap_binds_nobody():
    arrivals = [Event("arrival", "p", f"c{number}", 1, 0) for number in range(3)]
    events = [Event("configure", "p", max_channels=1), *arrivals, Event("close", "p"), arrivals[0]]
    result = study(PackedLog(entries(events)), Settings())
    assert {(run.peak_channels, run.total("rounds")) for run in result.runs} == {(3, 4)}
    assert "configure events" in table_notes(result)[-1]


def test_several_processes_give_the_same_results_as_one(monkeypatch):
    monkeypatch.setattr(runner, "_LEAST_FOR_PROCESSES", 0)
    log, shown = PackedLog(entries(interleaved(pools=2, length=200))), []
    parallel = study(log, Settings(), jobs=2, show=lambda *progress: shown.append(progress), sweeps=True)
    assert parallel == study(log, Settings(), sweeps=True)
    assert 0 < shown[-1][0] <= shown[-1][1]


def test_the_sweeps_of_a_long_log_cover_an_excerpt_that_holds_its_peak(monkeypatch):
    monkeypatch.setattr(demand, "EXCERPT_ROUNDS", 100)
    result = study(PackedLog(entries(generate("uniform", 400))), Settings(), sweeps=True)
    excerpt = result.sweeps.excerpt
    assert study(excerpt.log, Settings()).demand.least == result.demand.least
    assert all(run.total("rounds") == len(excerpt.log) < 400 for run in result.sweeps.costs)
    assert "only the 100 rounds" in render_study("log", "default", 0, result, "")


def test_curves_have_a_bounded_number_of_points_and_the_baseline_moves_nobody():
    runs = compare(entries(generate("uniform", 2000)), Settings())
    assert all(SAMPLES / 2 < len(run.samples) <= SAMPLES for run in runs)
    assert runs[-1].total("reallocations") == 0 < runs[0].total("reallocations")


@needs("chromium")
def test_the_report_draws_every_figure_offline_and_keeps_names_as_text(tmp_path):
    stream_ws(
        "compare", write_lines(tmp_path / "log", history(1, pool=HOSTILE_NAME)), "--report", tmp_path / "report.html"
    )
    (tmp_path / "inspector.html").write_text(INSPECTOR)
    command = [
        *command_for("chromium"),
        *CHROMIUM_FLAGS,
        "--allow-file-access-from-files",
        "--dump-dom",
        f"--user-data-dir={tmp_path / 'profile'}",
        (tmp_path / "inspector.html").as_uri(),
    ]
    page = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    seen = dict(re.findall(r"(\w+)=(\w+)", page))
    assert seen == {
        "drawn": "8",
        "scripts": "0",
        "rows": "9",
        "overflow": "false",
        "requests": "0",
        "pool": str(len(HOSTILE_NAME)),
    }
