"""The self-contained HTML report, and the summary that a notebook shows."""

from __future__ import annotations

import gc
import logging
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib.resources import files
from typing import Any, TypeVar

import matplotlib.backends.backend_agg  # noqa: F401 (loaded ahead, as matplotlib needs it for the first bitmap)
import pandas as pd
from PIL import Image

from mslib._wording import some
from mslib.io.maldi.spots import EMPTY_PIXEL
from mslib.report import markup
from mslib.report.estimates import estimates
from mslib.report.markup import bullets, escape, folded, prose
from mslib.report.parts import Listing, Plot, ResultView, Section
from mslib.report.sections import figure_of, plots_of, sections_of, style
from mslib.report.svg import as_svg

T = TypeVar("T")
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; base-uri 'none'; form-action 'none'"
_TITLES = {
    "lcms": "LC-MS consensus map",
    "merge": "Merged consensus map",
    "pda": "Aligned LC-MS peaks",
    "screen": "Screened chromatograms",
    "maldi": "MALDI peak matrix",
    "profile": "Protein profiles",
    "classify": "Classification",
}
_CONSENSUS_MAP = (
    "A consensus map, which SuperHirn calls a MasterMap, holds features matched across runs. "
    "Each such consensus feature is one row of the intensity matrix."
)
_DEFINITIONS = {
    "lcms": _CONSENSUS_MAP,
    "merge": _CONSENSUS_MAP,
    "pda": f"PDA (Peak Detection and Alignment, Codrea et al.) builds a consensus map by clustering. {_CONSENSUS_MAP}",
    "screen": "Each extracted ion chromatogram (XIC) is scored by its mass chromatogram quality index (MQI).",
    "maldi": "A feature is an m/z bin of peaks matched across samples. It is one row of the intensity matrix.",
}
_MOST_CONCERNS, _MOST_NAMES, _MOST_RUNS, _UNFOLDED_RUNS = 12, 6, 2000, 40
_PAGE_INCHES = 9
_drawing = threading.Lock()  # matplotlib's settings are global


def warm_up() -> None:
    """Load what `render` needs, in a thread of its own while the job waits for Spark. It changes no settings."""

    Image.preinit()


def render(result: ResultView, failures: list[str]) -> str:
    """The report as HTML.

    A part that fails must not cost the job its result: it is replaced by a note, which is also appended to `failures`.
    """
    notes: list[str] = []
    sections, manifest = _attempt(notes, "the plots", lambda: sections_of(result)) or [], result.manifest
    with _drawing, _collector_paused(), style():
        chapters = {section.title: _section(result, section, notes) for section in sections}
    chapters["Runs"] = _attempt(notes, "the list of runs", lambda: _runs(result, sections, notes)) or ""
    chapters["Parameters and times"] = "".join(_record(record) for record in _records(result))
    findings = _attempt(notes, "the findings", lambda: _findings(result, sections, notes) + _estimates(result))
    failures.extend(notes)
    missing = f'<div class="concerns">{bullets(map(escape, notes))}</div>' if notes else ""
    chapters = {"Findings": missing + (findings or "")} | {name: it for name, it in chapters.items() if it}
    links = "".join(f'<a href="#{_anchor(name)}">{escape(name)}</a>' for name in chapters)
    body = "".join(
        f'<section id="{_anchor(name)}"><h2>{escape(name)}</h2>{it}</section>' for name, it in chapters.items()
    )
    definition = f"<p>{escape(_DEFINITIONS[manifest['job']])}</p>" if manifest["job"] in _DEFINITIONS else ""
    jobs = ", then ".join(record["job"] for record in _records(result))
    finished = max(record["finished"] for record in _records(result))[:16].replace("T", " ")
    return markup.printable(
        f'<!doctype html><html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f'<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(_title(result))}: mslib report</title>"
        f"<style>{files('mslib.report').joinpath('report.css').read_text('utf-8')}</style></head>"
        f"<body><nav><b>mslib</b>{links}</nav><main><header><h1>{escape(_title(result))}</h1>"
        f"<p>{escape(jobs)} · {escape(finished)} UTC · mslib {escape(manifest['mslib_version'])}</p>"
        f"{definition}</header>{body}</main></body></html>\n"
    )


def render_summary(result: ResultView, path: str) -> str:
    """It brings no style sheet, which would reach the rest of the notebook."""
    tables, plots = (
        " ".join(f"<code>{escape(it)}</code>" for it in names) for names in (result.tables, plots_of(result))
    )
    return (
        f"<div><p><b>{escape(_title(result))}</b> at <code>{escape(path)}</code></p>"
        f"{_findings(result, sections_of(result), notes=[])}"
        f"<p>Tables, as <code>.NAME</code> or <code>.to_pandas(NAME)</code>: {tables}</p>"
        f"<p>Plots, as <code>.plot(NAME)</code>: {plots}</p></div>"
    )


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Figures are made of many small objects, which set off searches for garbage through the whole process."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _attempt(notes: list[str], what: str, make: Callable[[], T]) -> T | None:
    try:
        return make()
    except Exception as error:
        logging.getLogger("mslib").debug("The report lacks %s", what, exc_info=True)
        note = f"The report lacks {what} ({type(error).__name__}: {str(error)[:200]}). The tables are not affected."
        if note not in notes:
            notes.append(note)
        return None


def _title(result: ResultView) -> str:
    return _TITLES.get(result.manifest["job"], result.manifest["job"])


def _anchor(title: str) -> str:
    return re.sub(r"\W+", "-", title.lower())


def _records(result: ResultView) -> list[dict[str, Any]]:
    return [result.manifest, *result.manifest["analyses"].values()]


def _findings(result: ResultView, sections: list[Section], notes: list[str]) -> str:
    implausible = [line for record in _records(result) for line in record.get("implausible", ())]
    summary = [line for record in _records(result) for line in record["summary"] if line not in implausible]
    measured = [line for it in sections for line in _ask(result, it, it.findings, notes) or ()]
    concerns = _concerns(result, sections, notes)
    if len(concerns) > _MOST_CONCERNS + 1:
        rest = folded(f"{len(concerns) - _MOST_CONCERNS:,} more", bullets(concerns[_MOST_CONCERNS:_MOST_RUNS]))
        concerns = [*concerns[:_MOST_CONCERNS], rest]
    box = f'<div class="concerns"><p><b>Needs a look</b></p>{bullets(concerns)}</div>'
    checked = "stands out" if any(it.outliers for it in sections) else "was flagged"
    all_clear = f'<p class="calm">No run failed or {checked}, and there were no warnings.</p>'
    alarm = "".join(f'<p class="concerns"><b>{escape(line)}</b></p>' for line in implausible)
    return alarm + (box if concerns else "" if alarm else all_clear) + bullets(map(escape, summary + measured))


def _ask(
    result: ResultView, section: Section, question: Callable[[ResultView], T] | None, notes: list[str]
) -> T | None:
    return _attempt(notes, f"findings on '{section.title}'", lambda: question(result)) if question else None


def _run_table(result: ResultView, sections: list[Section], notes: list[str]) -> pd.DataFrame:
    """`runs`, with the sections' QC warnings added; a run that is ok but has some is `unusual`."""
    if "runs" not in result.tables:
        return pd.DataFrame(columns=["run", "path", "status", "message"]).set_index("run")
    runs = result.read("runs").set_index("run").fillna({"message": ""})
    runs["status"] = runs["status"].mask(runs["message"] == EMPTY_PIXEL, "empty")
    for section in sections:
        for run, reasons in (_ask(result, section, section.outliers, notes) or {}).items():
            was_ok, messages = runs.at[run, "status"] == "ok", [runs.at[run, "message"]]
            runs.at[run, "message"] = "; ".join(filter(None, reasons + messages if was_ok else messages + reasons))
            runs.at[run, "status"] = "unusual" if was_ok else runs.at[run, "status"]
    return runs


def _worst_first(runs: pd.DataFrame) -> pd.DataFrame:
    return runs.sort_values("status", key=lambda it: it.map({"failed": 0, "flagged": 1, "unusual": 2}), kind="stable")


def _concerns(result: ResultView, sections: list[Section], notes: list[str]) -> list[str]:
    """As HTML: what the sections noticed, inputs that were left out, warnings, and runs that look wrong."""
    runs, records = _run_table(result, sections, notes), _records(result)
    not_ok = _worst_first(runs[~runs["status"].isin(["ok", "empty"])])
    failed_paths = set(runs["path"][runs["status"] == "failed"])
    failed, doubtful = list[str](), list[str]()
    for (status, message), alike in not_ok.groupby(["status", "message"], sort=False):
        names = some((f"<b>{escape(run)}</b>" for run in alike.index), _MOST_NAMES)
        verdict = " (left out)" if status == "failed" else ""
        (failed if verdict else doubtful).append(f"{names}{verdict}: {escape(message.rstrip('.'))}.")
    left_out = [it for record in records for it in record["left_out"] if it["path"] not in failed_paths]
    failed += [f"<b>{escape(it['path'])}</b>: {escape(it['cause'])}" for it in left_out]
    warnings = [line for record in records for line in record["warnings"] if line not in record.get("implausible", ())]
    noticed = [escape(line) for it in sections for line in _ask(result, it, it.concerns, notes) or ()]
    return noticed + failed + [escape(line) for line in warnings if not _repeats(line, not_ok)] + doubtful


def _repeats(warning: str, not_ok: pd.DataFrame) -> bool:
    """Whether a warning says only what the messages of some runs do, as in "RUN: message." or "3 flagged: message."."""
    message = warning.partition(": ")[2].rstrip(".")
    return bool(message) and any(message in stated for stated in not_ok["message"].unique())


def _estimates(result: ResultView) -> str:
    rows = pd.concat([estimates(record) for record in _records(result)])
    rows = rows.loc[:, rows.ne("").any()]
    return f"<h3>Estimated from the data</h3>{markup.table(rows)}" if len(rows) else ""


def _section(result: ResultView, section: Section, notes: list[str]) -> str:
    plots = [_attempt(notes, f"the plot '{it.name}'", partial(_plot, result, it)) for it in section.plots]
    lists = [_attempt(notes, f"the list '{it.title}'", partial(_listing, result, it)) for it in section.listings]
    figures = "".join(filter(None, plots))
    return (f'<div class="figures">{figures}</div>' if figures else "") + "".join(filter(None, lists))


def _plot(result: ResultView, plot: Plot) -> str:
    figure = figure_of(result, plot)
    if figure is None:
        return ""
    share = min(figure.get_figwidth() / _PAGE_INCHES, 1)
    kind, width = ("half", 1.0) if share <= 0.5 else ("whole", share)
    return (
        f'<figure class="{kind}" id="plot-{plot.name}"><h3>{escape(plot.title)}</h3>'
        f'<div role="img" aria-label="{escape(plot.title)}" style="width:{width:.0%}">{as_svg(figure, plot.name)}</div>'
        f'<figcaption>{prose(plot.caption)} <code class="call">plot("{plot.name}")</code></figcaption></figure>'
    )


def _listing(result: ResultView, listing: Listing) -> str:
    rows = listing.rows(result)
    if rows is None or rows.empty:
        return ""
    return f'<h3>{escape(listing.title)}</h3>{markup.table(rows)}<p class="caption">{prose(listing.caption)}</p>'


def _runs(result: ResultView, sections: list[Section], notes: list[str]) -> str:
    runs = _run_table(result, sections, notes)
    if runs.empty:
        return ""
    sample = result.read("samples", ["run", "sample"]).set_index("run")["sample"].reindex(runs.index)
    measures = [it.run_columns(result).reindex(runs.index) for it in sections if it.run_columns]
    rows = pd.concat([runs["status"], sample.mask(sample == sample.index), *measures, runs["message"]], axis=1)
    rows = _worst_first(rows.mask(rows == "").dropna(axis=1, how="all")).head(_MOST_RUNS).reset_index()
    title = (
        f"{len(rows):,} of {len(runs):,}; all are in the table runs" if len(rows) < len(runs) else f"All {len(runs):,}"
    )
    paths = markup.table(runs.loc[rows["run"], ["path"]].reset_index())
    return folded(title, markup.table(rows), is_open=len(rows) <= _UNFOLDED_RUNS) + folded("Input files", paths)


def _record(record: dict[str, Any]) -> str:
    options = {f"--{key}": value for key, value in record["options"].items() if value}
    settings = pd.DataFrame((options | record["parameters"]).items(), columns=["setting", "value"], dtype=object)
    seconds = pd.DataFrame(
        [(it, f"{s:.1f}") for it, s in record["stage_seconds"].items()], columns=["stage", "seconds"]
    )
    total = f"Stages before this report: {sum(record['stage_seconds'].values()):,.0f} s"
    return f"<h3>mslib {escape(record['job'])}</h3>" + "".join(
        folded(title, markup.table(rows)) for title, rows in [("Parameters", settings), (total, seconds)] if len(rows)
    )
