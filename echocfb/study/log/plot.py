"""Draws what went from a recording, and its log below."""

from collections.abc import Sequence
from textwrap import fill
from typing import IO

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from echocfb.study.log.lanes import VOICE_FROM_HZ, Lanes
from echocfb.study.log.log import PREDICTORS, Log
from echocfb.study.overview import OUTPUT_COLOUR, VOICE_COLOUR, time_unit

_SHOWN_RANGE_DB = 90  # Digital silence would flatten everything else.
_MARGIN_DB = 3
_MAX_POINTS = 1000  # One for each pixel. More would fill the space between the extremes.
_LINE_LETTERS = 120
_STYLES = {"theorem1": ("black", ":"), "theorem2": ("black", "--"), "kalman": ("C4", "--")}
_PLAYING_COLOUR, _PLAYED_COLOUR, _REMOVED_COLOUR, _ALARM_COLOUR = "#fdf1dc", "#c98a1b", "0.6", "#d7191c"


def draw_recording(lanes: Lanes, log: Log, file: IO[bytes], image_format: str) -> None:
    figure = Figure(figsize=(11, 14), layout="constrained")
    panels = figure.subplots(10, sharex=True, height_ratios=(2, 2, 2, 2, 3, 3, 2, 1.5, 1.2, 1.2))
    _draw_lanes(panels[:4], lanes)
    _draw_log(panels[4:], log, lanes.mic.duration_s)
    advice = "To be sure, listen to the file that --removed writes."
    if lost_s := round(float(np.diff(lanes.mic.edges_s) @ lanes.unexplained()), 1):
        advice = f"{lost_s} s of sound went while nothing was playing. It is drawn in red."
    question = "Did any of my voice go? Wherever you talked, it should show in the output."
    figure.suptitle(f"{question}\n{advice}", color=_ALARM_COLOUR if lost_s else "black")
    figure.savefig(file, format=image_format, dpi=100)


def _draw_lanes(panels: Sequence[Axes], lanes: Lanes) -> None:
    unit_s, time_label = time_unit(lanes.mic.duration_s)
    edges = lanes.mic.edges_s / unit_s
    is_playing, is_unexplained = lanes.playing(), lanes.unexplained()

    def draw(axes: Axes, levels: np.ndarray, colour: str) -> None:
        axes.stairs(levels, edges, baseline=-levels, fill=True, color=colour, linewidth=0)

    shown = (
        ("Microphone", lanes.mic, OUTPUT_COLOUR),
        (
            "Reference, lined up and on a scale of its own. Every lane is shaded where its echo can be",
            lanes.reference,
            _PLAYED_COLOUR,
        ),
        ("Output: your voice should be here", lanes.output, VOICE_COLOUR),
        (
            "Removed: this should follow the reference. Red is outside the shading, so it is not echo",
            lanes.removed,
            _REMOVED_COLOUR,
        ),
    )
    for axes, (title, overview, colour) in zip(panels, shown, strict=True):
        scale = overview if overview is lanes.reference else lanes.mic
        reach = 1.05 * float(scale.levels(VOICE_FROM_HZ).max()) or 1.0
        draw(axes, reach * is_playing, _PLAYING_COLOUR)
        draw(axes, overview.levels(VOICE_FROM_HZ), colour)
        axes.set_title(title, loc="left", fontsize="medium")
        axes.set(ylim=(-reach, reach), yticks=[], ylabel="level")
    draw(panels[-1], lanes.removed.levels(VOICE_FROM_HZ) * is_unexplained, _ALARM_COLOUR)
    panels[-1].set(xlabel=time_label, xlim=(0, lanes.mic.duration_s / unit_s))
    panels[-1].tick_params(labelbottom=True)


def _thinned(column: np.ndarray) -> np.ndarray:
    """The means of neighbouring rows. NaN where none has a figure."""
    starts = np.arange(0, len(column), -(-len(column) // _MAX_POINTS))
    counts = np.add.reduceat(~np.isnan(column), starts, dtype=float)
    return np.add.reduceat(np.nan_to_num(column), starts) / np.where(counts, counts, np.nan)


def _draw_log(panels: Sequence[Axes], log: Log, duration_s: float) -> None:
    columns = {name: _thinned(column) for name, column in log.columns.items() if name != "emse_kind"}
    unit_s, time_label = time_unit(duration_s)
    erle, emse, errors, weight, voice, delay = panels

    def draw(axes: Axes, name: str, label: str, colour: str, line: str = "-") -> None:
        if not np.isnan(columns[name]).all():
            axes.plot(
                columns["time_s"] / unit_s,
                columns[name],
                label=label,
                color=colour,
                linestyle=line,
                linewidth=1.2,
            )

    if np.abs(columns["erle_db"] - columns["linear_erle_db"]).max() > 0.1:
        draw(erle, "erle_db", "output", "C2")
    draw(erle, "linear_erle_db", "linear", "C0")
    draw(erle, "noise_limit_erle_db", "linear limit, set by the noise", "0.6")
    exact = (log.columns["emse_kind"] == "exact").all()
    draw(emse, "emse_db", "measured" if exact else "estimated from the noise floor", "C0")
    draw(emse, "noise_db", "noise and local voice" if exact else "noise floor", "0.6")
    for predictor, title in PREDICTORS.items():
        draw(erle, f"{predictor}_erle_db", title, *_STYLES[predictor])
        draw(emse, f"{predictor}_emse_db", title, *_STYLES[predictor])
    names = [name for name in columns if name.startswith("error_")]
    for number, name in enumerate(names, 1):
        role = ("fast", "slow")[number - 1] if len(names) == 2 else f"filter {number}"
        draw(errors, name, role, f"C{number}")
    draw(weight, "mixing_weight", "weight of the fast filter", "C0")
    step = weight.twinx()
    draw(step, "equivalent_step", "equivalent step", "C3", "--")
    step.set_ylabel("equivalent\nstep", color="C3")
    weight.set_ylabel("mixing\nweight", color="C0")
    draw(voice, "voice_probability", "voice", "C2")
    voice.set(ylabel="voice", ylim=(-0.05, 1.05), visible=bool(voice.lines))
    draw(delay, "delay_ms", "delay", "C0")
    lowest_ms, highest_ms = delay.get_ylim()
    delay.set(ylabel="delay\n(ms)", xlabel=time_label, ylim=(lowest_ms - 1, highest_ms + 1))

    for axes, label in ((erle, "ERLE (dB)"), (emse, "EMSE (dBFS)"), (errors, "error (dBFS)")):
        shown_db = np.concatenate([line.get_ydata() for line in axes.lines])
        lowest_db, highest_db = np.nanpercentile(shown_db, (0.5, 100))
        lowest_db = max(lowest_db, highest_db - _SHOWN_RANGE_DB)
        axes.set(ylabel=label, ylim=(lowest_db - _MARGIN_DB, highest_db + _MARGIN_DB))
        axes.legend(
            loc="lower left", bbox_to_anchor=(0, 1), ncols=5, fontsize="small", frameon=False, borderaxespad=0
        )
    for axes in panels:
        axes.grid(alpha=0.3)
    lines = [fill(line, _LINE_LETTERS) for line in log.summary_lines()]
    erle.set_title(
        "\n".join(["", *lines, ""]), loc="left", fontsize="medium"
    )  # the last is the legend's room
