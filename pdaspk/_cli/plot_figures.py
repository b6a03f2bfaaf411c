"""The pictures of `pdaspk plot`. They need no display."""

import math
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.ticker
import numpy as np
from matplotlib.figure import Figure

from .._checks import Array
from .plot_data import Recording

_STYLE: Any = {
    "text.parse_math": False,  # A name with dollar signs is text.
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-3, 5),
}
# Chosen for the reader.
_MOST_PANELS, _MOST_ASKED_FOR, _PROFILES, _MOST_MARKERS, _MOST_EVENTS = 16, 64, 6, 60, 200
# Time is logarithmic if most of the points would crowd into this first share of a linear axis.
_CROWDED_SHARE = 0.02
# A domain more elongated than this is stretched to fill its panel.
_MOST_ELONGATED = 4.0


def draw(kind: str, recording: Recording, arguments: Namespace, picture: Path) -> None:
    with matplotlib.rc_context(_STYLE):
        figure = figure_of(kind, recording, arguments)
        figure.savefig(picture, dpi=arguments.dpi)


def figure_of(kind: str, recording: Recording, arguments: Namespace) -> Figure:
    if kind == "steps":
        return _steps(recording, arguments)
    if not len(recording.t):
        raise ValueError(f"{arguments.file} has no outputs yet")
    if kind == "series":
        return _series(recording, arguments)
    return (_state, _profiles, _maps, _maps)[len(recording.axes)](recording, arguments)


def _steps(recording: Recording, arguments: Namespace) -> Figure:
    steps = recording.table("steps")
    if not len(steps):
        raise ValueError(f"{arguments.file} has no steps yet")
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    size, order = figure.subplots(2, sharex=True, height_ratios=(2.5, 1))
    size.semilogy(steps["t"], np.abs(steps["h"]), drawstyle="steps-pre")
    size.set(ylabel="step size", title=f"{len(steps):,} steps")
    _label_log_axis(size.yaxis)
    order.plot(steps["t"], steps["order"], drawstyle="steps-pre", color="C1")
    order.set(ylabel="order", yticks=range(1, 6), ylim=(0.6, 5.4))
    for panel in (size, order):
        _time_axis(panel, steps["t"], recording, arguments)
    size.set_xlabel("")
    return figure


def _series(recording: Recording, arguments: Namespace) -> Figure:
    point, t = recording.point_near(arguments.at), recording.t
    figure, panels = _panels(recording, arguments, height=2.3)
    for column, panel in panels:
        panel.plot(t, recording.series(column, point), marker="." if len(t) <= _MOST_MARKERS else "")
        _time_axis(panel, t, recording, arguments)
    if point:
        figure.suptitle("at " + _coordinates(recording, dict(enumerate(point))))
    return figure


def _state(recording: Recording, arguments: Namespace) -> Figure:
    row, figure = recording.row_near(arguments.time), Figure(figsize=(7, 3.5), layout="constrained")
    chosen: Any = [recording.find(word) for word in arguments.fields] if arguments.fields else slice(None)
    indices, panel = recording.indices()[chosen], figure.subplots()
    panel.plot(indices, recording.state(row)[chosen], "o" if len(indices) <= _MOST_MARKERS else "-")
    panel.set(xlabel="unknown", ylabel="y", title=f"t = {recording.t[row]:.6g}")
    if len(indices) <= _MOST_PANELS:
        names = map(recording.name, np.arange(recording.columns)[chosen])
        panel.set_xticks(indices, list(names), rotation=30, ha="right")
    return figure


def _profiles(recording: Recording, arguments: Namespace) -> Figure:
    rows = np.unique(np.linspace(0, len(recording.t) - 1, _PROFILES).round().astype(int)).tolist()
    rows = rows if arguments.time is None else [recording.row_near(arguments.time)]
    colors = matplotlib.colormaps["viridis_r"](np.linspace(1, 0.15, len(rows))[::-1])
    figure, panels = _panels(recording, arguments, height=2.8)
    for column, panel in panels:
        for row, color in zip(rows, colors, strict=True):
            (x,), values = recording.field(row, column, {})
            panel.plot(x, values, color=color, label=f"t = {recording.t[row]:.4g}")
        panel.set_xlabel("x")
    panels[0][1].legend(frameon=False, fontsize="small")
    return figure


def _maps(recording: Recording, arguments: Namespace) -> Figure:
    row, point = recording.row_near(arguments.time), recording.point_near(arguments.at)
    normal = "xyz".index(arguments.normal)
    cut = {normal: point[normal]} if len(point) == 3 else {}
    across, up = (label for axis, label in enumerate("xyz"[: len(point)]) if axis not in cut)
    figure, panels = _panels(recording, arguments, height=3.1)
    for column, panel in panels:
        (x, y), values = recording.field(row, column, cut)
        mesh = panel.pcolormesh(_edges(x), _edges(y), values.T, shading="flat", rasterized=True)
        if np.ptp(x) < _MOST_ELONGATED * np.ptp(y) and np.ptp(y) < _MOST_ELONGATED * np.ptp(x):
            panel.set_aspect("equal")
        panel.set(xlabel=across, ylabel=up)
        figure.colorbar(mesh, cax=panel.inset_axes((1.04, 0, 0.05, 1)))
    figure.suptitle(f"t = {recording.t[row]:.6g}" + (f", {_coordinates(recording, cut)}" if cut else ""))
    return figure


def _edges(points: Array) -> Array:
    """Of the cells around them. A single point gets a width too."""
    gaps = np.diff(points) if len(points) > 1 else np.ones(1)
    return np.concatenate(
        [points[:1] - gaps[0] / 2, points[:-1] + gaps[: len(points) - 1] / 2, points[-1:] + gaps[-1] / 2]
    )


def _panels(
    recording: Recording, arguments: Namespace, height: float
) -> tuple[Figure, list[tuple[int, Any]]]:
    """A figure, and each chosen column with its panel."""
    if arguments.fields:
        if len(arguments.fields) > _MOST_ASKED_FOR:
            raise ValueError(f"--fields takes {_MOST_ASKED_FOR} at most, not {len(arguments.fields)}")
        columns = [recording.find(word) for word in arguments.fields]
    else:
        columns = list(range(min(recording.columns, _MOST_PANELS)))
        if len(columns) < recording.columns:
            print(f"drawing the first {len(columns)} of {recording.columns}; see --fields", file=sys.stderr)
    across = len(columns) if len(columns) <= 3 else math.ceil(math.sqrt(len(columns)))
    down, scale = math.ceil(len(columns) / across), 1.5 if len(columns) == 1 else 1.0
    figure = Figure(figsize=(3.7 * across * scale, height * down * scale + 0.3), layout="constrained")
    return figure, [
        (column, figure.add_subplot(down, across, place, title=recording.name(column)))
        for place, column in enumerate(columns, 1)
    ]


def _time_axis(panel: Any, t: Array, recording: Recording, arguments: Namespace) -> None:
    is_crowded = t.min() >= 0 and 0 < np.median(t) < _CROWDED_SHARE * t.max()
    if is_crowded if arguments.log_time is None else arguments.log_time:
        if t.max() <= 0:
            raise ValueError("--log-time needs times above zero")
        panel.set_xscale("log", nonpositive="mask")
        _label_log_axis(panel.xaxis)
    events = recording.table("events")["t"]
    for time in events if len(events) <= _MOST_EVENTS else ():
        panel.axvline(time, color="0.6", linestyle=":", linewidth=0.8, zorder=0)
    panel.set_xlabel("t")


def _label_log_axis(axis: Any) -> None:
    # Matplotlib's own labels are mathematical text, which is switched off.
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(matplotlib.ticker.LogFormatter(minor_thresholds=(1, 0.4)))


def _coordinates(recording: Recording, indices: dict[int, int]) -> str:
    return ", ".join(f"{'xyz'[axis]} = {recording.axes[axis][i]:.4g}" for axis, i in indices.items())
