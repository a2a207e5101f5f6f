"""The self-contained HTML report."""

from __future__ import annotations

import base64
import io
from html import escape

from mslib.report.parts import Listing, Plot, ResultView
from mslib.report.sections import sections_of, style


def render(result: ResultView) -> str:
    sections = sections_of(result)
    findings = [line for section in sections if section.findings for line in section.findings(result)]
    body = [render_summary(result), *(f"<p>{escape(line)}</p>" for line in findings)]
    for section in sections:
        body.append(f"<h2>{escape(section.title)}</h2>")
        body += [_plot(result, plot) for plot in section.plots]
        body += [_listing(result, listing) for listing in section.listings]
    return f'<!doctype html><meta charset="utf-8"><title>mslib report</title>{"".join(body)}'


def render_summary(result: ResultView) -> str:
    return "".join(f"<p>{escape(line)}</p>" for line in result.manifest["summary"] + result.manifest["warnings"])


def _plot(result: ResultView, plot: Plot) -> str:
    with style():
        figure = plot.draw(result)
        if figure is None:
            return ""
        figure.savefig(image := io.BytesIO(), format="png", dpi=100)
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    return f'<h3>{escape(plot.title)}</h3><img src="{source}"><p>{escape(plot.caption)}</p>'


def _listing(result: ResultView, listing: Listing) -> str:
    rows = listing.rows(result)
    if rows is None:
        return ""
    return f"<h3>{escape(listing.title)}</h3>{rows.to_html(index=False)}<p>{escape(listing.caption)}</p>"
