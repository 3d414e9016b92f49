"""Charts as inline SVG. Their text stays text, which matplotlib escapes."""

import io
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Any, Concatenate, ParamSpec

import matplotlib
import numpy as np
from markupsafe import Markup
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, MaxNLocator

Arguments = ParamSpec("Arguments")

BLUE, ORANGE, GREY = "#1f5f8b", "#e08a1e", "#8a939c"
PALETTE = (BLUE, ORANGE, "#2e8b6b", "#b0486b", "#6b5ca5", GREY, "#222222")
_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "ubi-ray",
    "text.parse_math": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.axisbelow": True,
    "grid.color": "#e6e9ec",
    "legend.frameon": False,
}
_WIDTH, _HEIGHT = 4.6, 2.7


def money_ticks(value: float, place: Any = None) -> str:
    return f"{value:.6g}" if abs(value) < 1000 else EngFormatter(sep="")(value)


def percent_ticks(value: float, place: Any = None) -> str:
    return f"{100 * value:.4g}%"


def _chart(draw: Callable[Concatenate[Any, Arguments], None]) -> Callable[Arguments, Markup]:
    """Turn a function that draws on axes into one that returns the chart as inline SVG."""

    @wraps(draw)
    def render(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Markup:
        with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # the browser supplies the fonts
            figure, text = Figure((_WIDTH, _HEIGHT)), io.StringIO()
            figure.subplots_adjust(0.13, 0.16, 0.98, 0.88)
            draw(axes := figure.add_subplot(), *args, **kwargs)
            if (count := len(axes.get_legend_handles_labels()[0])) > 1:
                axes.legend(
                    loc="lower left",
                    bbox_to_anchor=(0, 1),
                    ncols=min(count, 4),
                    borderaxespad=0,
                    columnspacing=1,
                    handlelength=1.3,
                )
                figure.subplots_adjust(top=0.82 if count > 4 else 0.88)
            figure.savefig(
                text, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
            )
        svg = text.getvalue()
        svg = re.sub(r"font-family: [^;\"]*", "font-family: inherit", svg[svg.index("<svg") :])
        return Markup(re.sub(r' xmlns(:\w+)?="[^"]*"', "", svg, count=2))

    return render


def _axis(axes: Any, x_label: str, ticks: Callable[..., str]) -> None:
    axes.set_xlabel(x_label)
    axes.xaxis.set_major_locator(MaxNLocator(9, integer=True, min_n_ticks=1))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.0f}"))
    axes.yaxis.set_major_formatter(FuncFormatter(ticks))


@_chart
def stacked(
    axes: Any,
    first: int,
    x_label: str,
    bars: Mapping[str, Sequence[float]],
    marks: Mapping[str, Sequence[float]],
    ticks: Callable[..., str] = money_ticks,
) -> None:
    """Draw stacked bars from period `first`, with a level mark over each to compare it with."""
    base = np.zeros(len(next(iter(bars.values()))))
    x = first + np.arange(len(base))
    for (name, heights), colour in zip(bars.items(), (BLUE, ORANGE), strict=False):
        axes.bar(x, heights, 0.7, base, color=colour, label=name)
        base = base + heights
    for name, levels in marks.items():
        axes.hlines(levels, x - 0.45, x + 0.45, color="#222222", label=name)
    axes.set_xlim(first - 0.6, x[-1] + 0.6)
    axes.set_ylim(0, 1.06 * max(base.max(), *map(max, marks.values()), 0) or 1)
    _axis(axes, x_label, ticks)


@_chart
def lines(
    axes: Any,
    x: Sequence[float],
    x_label: str,
    series: Mapping[str, Sequence[float]],
    ticks: Callable[..., str] = money_ticks,
    from_zero: bool = False,
) -> None:
    for (name, values), colour in zip(series.items(), PALETTE, strict=False):
        axes.plot(x, values, "o-", color=colour, label=name, markersize=3, linewidth=1.5)
    _axis(axes, x_label, ticks)
    if isinstance(x[0], float):
        axes.xaxis.set_major_locator(MaxNLocator(6))
        axes.xaxis.set_major_formatter(FuncFormatter(money_ticks))
    if from_zero:
        drawn = np.array(list(series.values()))
        axes.set_ylim(min(0, 1.08 * drawn.min()), max(1.08 * drawn.max(), 0) or 1)


@_chart
def ranking(
    axes: Any,
    values: Mapping[str, float],
    marked: Sequence[bool],
    ticks: Callable[..., str] = money_ticks,
) -> None:
    """Draw horizontal bars, with the marked ones picked out."""
    names = [
        re.sub(r"[\x00-\x1f]", " ", name if len(name) <= 26 else name[:25] + "…") for name in values
    ]
    axes.barh(
        range(len(names)),
        list(values.values()),
        0.65,
        color=[BLUE if m else "#b9c1c8" for m in marked],
    )
    axes.set_yticks(range(len(names)), names)
    axes.invert_yaxis()
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.grid(axis="y", visible=False)
    axes.grid(axis="x")
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.xaxis.set_major_formatter(FuncFormatter(ticks))
    axes.figure.subplots_adjust(
        left=0.06 + 0.0145 * max(map(len, names)), right=0.95, bottom=0.1, top=0.98
    )


@_chart
def by_discount(
    axes: Any,
    sizes: Sequence[float],
    measured: Sequence[Sequence[float]],
    line: tuple[Sequence[float], Sequence[float]] | None = None,
) -> None:
    """Draw (estimate, low, high) shares against the size of the discount, and any fitted line."""
    if line:
        axes.plot(*line, color=BLUE, linewidth=1.5, label="Fitted")
    middle, low, high = np.array(measured).T
    reach = [middle - low, high - middle]
    axes.errorbar(
        sizes, middle, reach, fmt="o", color=ORANGE, capsize=3, label="Measured, 95% interval"
    )
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.set(xlabel="Discount", xlim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(FuncFormatter(percent_ticks))


@_chart
def parity(axes: Any, deciles: Sequence[Mapping[str, Any]], ticks: Callable[..., str]) -> None:
    """Draw actual against predicted values for each decile, with the line of equality."""
    predicted, actual = ([row[name] for row in deciles] for name in ("predicted", "actual"))
    top = 1.08 * max(*predicted, *actual)
    axes.plot(
        [0, top], [0, top], color=GREY, linewidth=1, linestyle="--", label="Actual equals predicted"
    )
    axes.plot(predicted, actual, "o", color=BLUE, label="Actual, by decile")
    axes.set(xlim=(0, top), ylim=(0, top), xlabel="Predicted")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(FuncFormatter(ticks))
