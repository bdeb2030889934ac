"""The report's figures, each as an <img> that holds its own data."""

import warnings
from base64 import b64encode
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from html import escape
from io import BytesIO
from typing import Any

import numpy as np
from matplotlib import style
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import PercentFormatter
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist

from online_bci.arrays import Floats
from online_bci.decoders.training import TRIAL_END_S
from online_bci.errors import printable
from online_bci.report.signals import EyeExample, PowerMaps

# Okabe and Ito's blue and orange, and a blue-to-red scale, stay apart for colour-blind readers.
_BLUE, _ORANGE, _INK, _GREY = "#0072b2", "#d55e00", "#1d2733", "#66717e"
_DIVERGING = "RdBu_r"
_MAP_POINTS = 64
_REACH = 0.2  # of the head's radius: one step of the 10-10 system
_LONGEST_NAME = 22
_MOST_DATES = 7
_STYLE: dict[Any, Any] = {
    "font.size": 10.5,
    "text.color": _INK,
    "text.parse_math": False,  # a dollar sign in a name is a dollar sign
    "text.usetex": False,
    "axes.edgecolor": _GREY,
    "axes.labelcolor": _INK,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 11,
    "xtick.color": _GREY,
    "ytick.color": _GREY,
    "legend.frameon": False,
    "svg.fonttype": "none",  # keep text as text: the browser's fonts cover more scripts
    "svg.hashsalt": "online-bci",
}


@contextmanager
def drawing() -> Iterator[None]:
    """The style in which all figures must be made, whatever the user's own matplotlibrc says."""
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        yield


def kappa_over_time(scores: Mapping[str, Any]) -> str:
    figure = Figure((9, 3.2), layout="constrained")
    axes = figure.subplots()
    times_s, kappa = (scores["kappa_over_time"][key] for key in ("time_s", "kappa"))
    chance, low = scores["chance_kappa"], min(-0.1, min(kappa) - 0.05)
    axes.axhspan(low, chance, color="#eceff3", linewidth=0)
    axes.axhline(chance, color=_GREY, linestyle="--", linewidth=1, label="chance level")
    axes.axvline(0, color=_GREY, linewidth=1)
    axes.plot(times_s, kappa, color=_BLUE, linewidth=2.2, label="kappa")
    axes.plot(TRIAL_END_S, scores["kappa"], "o", color=_ORANGE, label="the reported score")
    axes.set(xlabel="Seconds after the cue", ylabel="Kappa", ylim=(low, 1.04))
    axes.margins(x=0.01)
    figure.legend(loc="outside upper left", ncols=3)
    peak = f"{scores['max_kappa']:.2f} at {scores['max_kappa_at_s']:.1f} s"
    return _image(figure, f"Kappa over time, peaking at {peak}; the chance level is {chance:.2f}")


def command_curve(scores: Mapping[str, Any], evaluated: Mapping[str, Any] | None) -> str:
    """The calibration's curve of hits against false commands, with any evaluation marked on it."""
    figure = Figure((9, 3.2), layout="constrained")
    axes, curve, budget = figure.subplots(), scores["curve"], scores["false_per_minute_budget"]
    rates, hits = curve["expected_false_per_minute"][::-1], curve["hit_rate"][::-1]
    axes.plot(rates, hits, color=_BLUE, linewidth=2.2, label="hits")
    if any(curve["wrong_rate"]):
        axes.plot(rates, curve["wrong_rate"][::-1], "--", color=_GREY, label="wrong commands")
    chosen = min(max(budget, rates[0]), rates[-1])
    hit = np.interp(chosen, rates, hits)
    axes.plot(chosen, hit, "o", color=_ORANGE, label=f"calibrated for {budget:g} a minute")
    if evaluated and (rate := evaluated["false_per_minute"]) is not None:
        style: dict[str, Any] = {"color": _INK, "label": "these recordings", "clip_on": False}
        if evaluated["hit_rate"] is None:  # idle time alone
            axes.axvline(rate, linestyle=":", **style)
        else:
            axes.plot(rate, evaluated["hit_rate"], "D", **style)
    axes.set(
        xlabel="False commands a minute", ylabel="Movement trials", ylim=(0, 1.02), xlim=(0, None)
    )
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(loc="outside upper left", ncols=4)
    return _image(figure, f"Hits against false commands: {hit:.0%} at {chosen:.1f} a minute")


def sittings(rows: Sequence[Mapping[str, Any]]) -> str:
    """Accuracy, hits and false commands, for rows of `sittings_of` that have an accuracy."""
    figure = Figure((9, 4.6), layout="constrained")
    shares, rates = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    places = np.arange(len(rows))
    accuracy, chance, hits, false, interval = (
        np.array([row[key] for row in rows], dtype=float)  # None becomes NaN, which is not drawn
        for key in ("accuracy", "chance", "hit_rate", "false_per_minute", "interval")
    )
    apart = np.array([row["cross_validated"] for row in rows])
    shares.vlines(places, *interval.T, color=_BLUE, linewidth=1.2, clip_on=False)
    dots: dict[str, Any] = {"clip_on": False, "color": _BLUE}
    shares.plot(places[~apart], accuracy[~apart], "o", label="accuracy", **dots)
    shares.plot(places[apart], accuracy[apart], "o", markerfacecolor="white", **dots)
    shares.plot(places, chance, "_", color=_GREY, markersize=14, label="chance")
    shares.plot(places + 0.12, hits, "^", color=_ORANGE, label="hits", clip_on=False)
    shares.set(ylim=(0, 1.02), ylabel="Share of trials")
    shares.yaxis.set_major_formatter(PercentFormatter(1))
    rates.plot(places, false, "s", color=_INK, markersize=5, clip_on=False)
    rates.set(ylabel="False a\nminute", ylim=(0, max(1.0, *np.nan_to_num(false)) * 1.15))
    named = places[:: -(-len(rows) // _MOST_DATES)]
    dates = [_short(rows[place]["date"] or "no date") for place in named]
    rates.set_xticks(named, dates)
    rates.set_xlim(-0.5, len(rows) - 0.5)
    figure.legend(loc="outside upper left", ncols=3)
    each = (f"{row['date']} {row['kind']} {row['accuracy']:.0%}" for row in rows)
    return _image(figure, f"Accuracy by sitting: {', '.join(each)}")


def reliability(bins: Sequence[Mapping[str, float]]) -> str:
    figure = Figure((4.2, 3.9), layout="constrained")
    axes = figure.subplots()
    said, right, count = (
        np.array([each[key] for each in bins]) for key in ("probability", "accuracy", "count")
    )
    axes.plot([0, 1], [0, 1], color=_GREY, linestyle="--", linewidth=1)
    axes.plot(said, right, color=_BLUE, linewidth=1)
    axes.scatter(said, right, 12 + 220 * count / count.max(), _BLUE, clip_on=False, zorder=3)
    axes.set(xlim=(0, 1), ylim=(0, 1), xlabel="Probability given", ylabel="Share that was right")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1, decimals=0))
    return _image(figure, "Reliability diagram: the share of right decisions by probability")


def scalp_map(values: Floats, places: Floats, description: str) -> str:
    """`values` from -1 to 1 at `places`, fading to white where no electrode is near.

    MNE's maps either paint the whole head from a few electrodes, or break on a row like C3, Cz, C4.
    """
    line = np.linspace(-1, 1, _MAP_POINTS)
    grid = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    field = RBFInterpolator(places, values, kernel="linear", smoothing=1e-6)(grid)
    near = np.clip(2 - cdist(grid, places).min(axis=1) / _REACH, 0, 1)
    figure = Figure((1.3, 1.3))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-1.16, 1.16), ylim=(-1.12, 1.2))
    axes.set_axis_off()
    head = axes.add_patch(Circle((0, 0), 1, fill=False, color=_GREY, zorder=2))
    axes.imshow(
        field.reshape(_MAP_POINTS, -1),
        alpha=near.reshape(_MAP_POINTS, -1),
        cmap=_DIVERGING,
        vmin=-1,
        vmax=1,
        origin="lower",
        extent=(-1, 1, -1, 1),
        interpolation="bilinear",
    ).set_clip_path(head)
    axes.plot([-0.14, 0, 0.14], [0.99, 1.15, 0.99], color=_GREY, linewidth=1)
    axes.plot(*places.T, ".", color=_INK, markersize=1.5)
    return _image(figure, description, raster=True)


def power_maps(maps: PowerMaps) -> str:
    rows, columns = len(maps.classes), len(maps.channels)
    figure = Figure((1.5 + 2.5 * columns, 0.7 + 1.55 * rows), layout="constrained")
    grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
    extent = (*maps.times_s[[0, -1]], *maps.frequencies_hz[[0, -1]])
    for (row, column), axes in np.ndenumerate(grid):
        picture = axes.imshow(
            np.log2(maps.change[row, column]),
            cmap=_DIVERGING,
            vmin=-2,
            vmax=2,
            origin="lower",
            extent=extent,
            aspect="auto",
            interpolation="bilinear",
        )
        axes.axvline(0, color=_INK, linewidth=0.8)
    for axes, name in zip(grid[0], maps.channels, strict=True):
        axes.set_title(_short(name))
    for axes, (name, count) in zip(grid[:, 0], maps.classes.items(), strict=True):
        axes.set_ylabel(f"{_short(name)}\n{count} trials; Hz", fontsize=9.5)
    grid[-1, columns // 2].set_xlabel("Seconds after the cue")
    scale = figure.colorbar(picture, ax=grid, shrink=min(1, 2 / rows), label="Change in power")
    scale.set_ticks([-2, -1, 0, 1, 2], labels=["−75%", "−50%", "0", "+100%", "+300%"])
    return _image(figure, f"ERD/ERS maps for each class at {', '.join(maps.channels)}")


def eye_example(example: EyeExample) -> str:
    figure = Figure((9, 4.2), layout="constrained")
    rows = figure.subplots(3, sharex=True)
    rows[2].sharey(rows[1])
    eog, eeg = _short(example.eog_name), _short(example.eeg_name)
    for axes, values, colour, title in (
        (rows[0], example.eog, _GREY, f"{eog}: the eyes"),
        (rows[1], example.before, _ORANGE, f"{eeg} before"),
        (rows[2], example.after, _BLUE, f"{eeg} after"),
    ):
        axes.plot(example.times_s, values, color=colour, linewidth=0.9)
        axes.set_title(title, loc="left")
        axes.set_ylabel("µV")
        axes.margins(x=0)
    rows[2].set_xlabel("Seconds")
    return _image(figure, f"{eeg} before and after EOG regression")


def _short(name: str) -> str:
    name = printable(name)
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"


def _image(figure: Figure, description: str, *, raster: bool = False) -> str:
    data = BytesIO()
    if raster:
        figure.savefig(data, format="png", dpi=140, metadata={"Software": None})
    else:
        figure.savefig(data, format="svg", metadata={"Date": None, "Creator": None})
    source = f"data:image/{'png' if raster else 'svg+xml'};base64,"
    source += b64encode(data.getvalue()).decode()
    width = round(figure.get_figwidth() * 96)
    return f'<img alt="{escape(printable(description))}" width="{width}" src="{source}">'
