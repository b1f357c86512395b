import re
import shutil
import subprocess

from stream_ws.analysis.compare import SAMPLES, compare
from stream_ws.processing.settings import Settings
from stream_ws.recordings.workloads import generate
from tests.support.commands import needs, stream_ws
from tests.support.histories import entries, history, write_lines

CHROMIUM = shutil.which("chromium") or shutil.which("google-chrome")
HOSTILE_NAME = "<script>document.title='owned'</script>$x^$"
# The page forbids scripts of its own, so a page beside it does the looking.
INSPECTOR = """<iframe src="report.html" width="420" height="800" onload="
  const page = this.contentDocument;
  const drawn = [...page.images].filter(image => image.naturalWidth > 0).length;
  const overflow = page.documentElement.scrollWidth > page.documentElement.clientWidth;
  document.body.textContent = `drawn=${drawn} scripts=${page.scripts.length} rows=${page.querySelectorAll('tr').length}
    overflow=${overflow} requests=${this.contentWindow.performance.getEntriesByType('resource').length}
    pool=${page.querySelector('b').textContent.length}`"></iframe>"""


def test_the_table_has_every_policy_and_ends_with_a_recommendation(tmp_path):
    lines = stream_ws("compare", write_lines(tmp_path / "log", generate("uniform", 1000))).stdout.splitlines()
    assert [line.split()[0] for line in lines[2:7]] == ["preemptive", "lazy", "classified", "adaptive", "never"]
    assert "channel-slots" in lines[0]
    assert lines[-1].startswith("Recommendation: --policy adaptive")


def test_curves_have_a_bounded_number_of_points_and_the_baseline_moves_nobody():
    runs = compare(entries(generate("uniform", 2000)), Settings())
    assert all(SAMPLES / 2 < len(run.samples) <= SAMPLES for run in runs)
    assert runs[-1].total("reallocations") == 0 < runs[0].total("reallocations")


@needs("chromium", "google-chrome")
def test_the_report_draws_every_figure_offline_and_keeps_names_as_text(tmp_path):
    stream_ws(
        "compare", write_lines(tmp_path / "log", history(1, pool=HOSTILE_NAME)), "--report", tmp_path / "report.html"
    )
    (tmp_path / "inspector.html").write_text(INSPECTOR)
    flags = (
        "--headless --no-sandbox --disable-gpu --no-first-run --disable-background-networking --disable-quic "
        "--disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
    )
    command = [
        CHROMIUM,
        *flags.split(),
        f"--user-data-dir={tmp_path / 'profile'}",
        (tmp_path / "inspector.html").as_uri(),
    ]
    page = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    seen = dict(re.findall(r"(\w+)=(\w+)", page))
    assert seen == {
        "drawn": "7",
        "scripts": "0",
        "rows": "6",
        "overflow": "false",
        "requests": "0",
        "pool": str(len(HOSTILE_NAME)),
    }
