"""A figure as SVG for the page. Text stays text, so it can be searched and the browser finds fonts for any script."""

from __future__ import annotations

import io
import re
import warnings
from typing import Any

import numpy as np
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path

_DPI = 144
_MOST_VERTICES = 12_000  # in one axes; the data of a fuller one become a bitmap
_VERTICES_IN_A_MARK = 8
_MOST_SEPARATE_DOTS = 50  # empirical: for fewer, the change costs more than it saves


def as_svg(figure: Figure, name: str) -> str:
    """`name` sets this figure's ids apart from the others' in the page."""
    for axes in figure.axes:
        data = [*axes.lines, *axes.collections, *axes.patches]
        if sum(map(_vertices, data)) > _MOST_VERTICES:
            for artist in data:
                artist.set_rasterized(True)
        else:
            for line in list(filter(_is_many_plain_dots, axes.lines)):
                _redraw_as_one_path(line)
    stream, canvas = io.StringIO(), FigureCanvasSVG(figure)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.set_dpi(_DPI)
        canvas.print_svg(stream)  # savefig would draw a figure that has a layout engine twice
    svg = stream.getvalue()
    svg = re.sub(r"<metadata>.*?</metadata>|<style.*?</style>", "", svg[svg.index("<svg") :], count=2, flags=re.DOTALL)
    return re.sub(r"<[^>]+>", lambda tag: _own_ids(tag[0], name), re.sub(r">\n\s*<", "><", svg))


def _is_many_plain_dots(line: Any) -> bool:
    """Translucent dots do not count: within one path, they would not darken where they overlap."""
    look = line.get_marker(), line.get_linestyle(), line.get_markeredgewidth(), line.get_alpha(), line.get_rasterized()
    return look == ("o", "None", 0, None, False) and len(line.get_xydata()) > _MOST_SEPARATE_DOTS


def _redraw_as_one_path(line: Any) -> None:
    """A stroke of no length with round ends is a dot, in half the bytes and a small share of the time."""
    points = line.get_xydata()[np.isfinite(line.get_xydata()).all(axis=1)]
    path = Path(points.repeat(2, axis=0), np.tile([Path.MOVETO, Path.LINETO], len(points)))
    path.should_simplify = False
    look = {"edgecolor": line.get_markerfacecolor(), "linewidth": line.get_markersize(), "capstyle": "round"}
    place = {"transform": line.get_transform(), "zorder": line.get_zorder(), "clip_on": line.get_clip_on()}
    line.axes.add_artist(PathPatch(path, fill=False, snap=False, **look, **place))
    line.remove()


def _own_ids(tag: str, name: str) -> str:
    if tag.startswith("<g id="):
        return re.sub(' id="[^"]*"', "", tag)
    for start in (' id="', 'href="#', "url(#"):
        tag = tag.replace(start, f"{start}{name}-")
    return tag


def _vertices(artist: Any) -> int:
    if hasattr(artist, "get_xydata"):
        return len(artist.get_xydata()) * (1 if artist.get_marker() in ("None", "") else _VERTICES_IN_A_MARK)
    if hasattr(artist, "get_offsets"):
        paths = artist.get_paths()
        return sum(map(len, paths)) + _VERTICES_IN_A_MARK * max(len(paths), len(artist.get_offsets()))
    return len(artist.get_path()) + _VERTICES_IN_A_MARK
