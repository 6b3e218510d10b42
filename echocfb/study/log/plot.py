"""Draws a recording before and after, and its log below."""

from textwrap import fill
from typing import IO

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from echocfb.study.log.log import PREDICTORS, Log
from echocfb.study.overview import Overview, draw_before_and_after, time_unit

_SHOWN_RANGE_DB = 90  # Digital silence would flatten everything else.
_MARGIN_DB = 3
_MAX_POINTS = 1000  # One for each pixel. More would fill the space between the extremes.
_LINE_LETTERS = 130
_STYLES = {"theorem1": ("black", ":"), "theorem2": ("black", "--"), "kalman": ("C4", "--")}


def draw_recording(mic: Overview, output: Overview, log: Log, file: IO[bytes], image_format: str) -> None:
    figure = Figure(figsize=(11, 15), layout="constrained")
    grid = figure.add_gridspec(2, height_ratios=(1, 2))
    above, below = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    draw_before_and_after(above, mic, output, "After: the microphone, cleaned")
    _draw_log(below, log)
    figure.savefig(file, format=image_format, dpi=100)


def _thinned(column: np.ndarray) -> np.ndarray:
    """The means of neighbouring rows. NaN where none has a figure."""
    starts = np.arange(0, len(column), -(-len(column) // _MAX_POINTS))
    counts = np.add.reduceat(~np.isnan(column), starts, dtype=float)
    return np.add.reduceat(np.nan_to_num(column), starts) / np.where(counts, counts, np.nan)


def _draw_log(figure: FigureBase, log: Log) -> None:
    columns = {name: _thinned(column) for name, column in log.columns.items() if name != "emse_kind"}
    unit_s, time_label = time_unit(log.columns["time_s"][-1])
    panels = figure.subplots(6, sharex=True, height_ratios=(3, 3, 2, 1.5, 1, 1))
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
    step.set_ylabel("equivalent step", color="C3")
    weight.set_ylabel("mixing weight", color="C0")
    draw(voice, "voice_probability", "voice", "C2")
    voice.set(ylabel="voice\nprobability", ylim=(-0.05, 1.05), visible=bool(voice.lines))
    draw(delay, "delay_ms", "delay", "C0")
    lowest_ms, highest_ms = delay.get_ylim()
    delay.set(ylabel="delay (ms)", xlabel=time_label, ylim=(lowest_ms - 1, highest_ms + 1))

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
    figure.suptitle("\n".join(fill(line, _LINE_LETTERS) for line in log.summary_lines()), fontsize="medium")
