"""A comparison as one page that needs nothing else: no script, no font, no request."""

from base64 import b64encode
from collections.abc import Sequence
from html import escape

from stream_ws.analysis.compare import COLUMNS, SAMPLES, Run, recommendation
from stream_ws.analysis.plots import Plot, all_plots
from stream_ws.errors import printable

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; }
main { max-width: 54rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; } h2 { font-size: 1.15rem; margin: 2.2rem 0 0; }
.scroll { overflow-x: auto; overflow-wrap: normal; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }
th, td { padding: .35rem .6rem; text-align: right; border-bottom: 1px solid #ddd; }
th:first-child, td:first-child { text-align: left; }
.advice { background: #eaf3f9; border-left: 4px solid #0072b2; padding: .7rem 1rem; }
.note, figcaption { color: #555; } figure { margin: 0; } img { width: 100%; }
"""


def render_report(log_name: str, pool: str, refused: int, runs: Sequence[Run], trade_off: Sequence[Run]) -> str:
    """`pool` is the one that the runs' samples follow."""
    title = _text(f"Policies compared on {log_name}")
    pools, rounds = len(runs[0].pools), runs[0].total("rounds")
    head = "".join(f"<th>{_text(name)}</th>" for name in COLUMNS)
    body = "".join(f"<tr>{''.join(f'<td>{_text(cell(run))}</td>' for cell in COLUMNS.values())}</tr>" for run in runs)
    return f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>{_STYLE}</style>
<main>
<h1>{title}</h1>
<p>{rounds:,} rounds in {pools:,} pool{"" if pools == 1 else "s"}; {refused:,} refused.
A reallocation costs {runs[0].settings.reallocation_cost:g}.</p>
<p class="advice">{_text(recommendation(runs))}</p>
<div class="scroll"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>
<p class="note">A round is one accepted event. Channel-slots are channels in use times slots, bridges included: what you
pay for. “never” is the baseline that moves nobody. Curves follow the busiest pool, <b>{_text(pool)}</b>, at up to
{SAMPLES:,} evenly spaced rounds; the table and the last two figures cover every round of every pool.</p>
{"".join(map(_section, all_plots(runs, trade_off)))}
</main>
</html>
"""


def _section(plot: Plot) -> str:
    image = f'<img alt="{_text(plot.title)}" src="data:image/svg+xml;base64,{b64encode(plot.svg()).decode()}">'
    return f"<h2>{_text(plot.title)}</h2><figure><figcaption>{_text(plot.reading)}</figcaption>{image}</figure>\n"


def _text(text: str) -> str:
    return escape(printable(text))
