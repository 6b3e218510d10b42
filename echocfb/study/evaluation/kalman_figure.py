"""Draws the Kalman scenario: simulation in colour, the prediction over it in black."""

import io
from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from echocfb.study.evaluation.kalman_ensemble import SCENARIO, TITLE, Curves
from echocfb.study.log.recorder import ROW_S

_PANEL_INCHES = (5.6, 4.0)
_SHOWN = {"fast": ("fast filter", "C1"), "combined": ("combination", "C0")}


def draw_ensembles(ensembles: Mapping[str, Curves]) -> bytes:
    """The figure, as a PNG file."""
    width, height = _PANEL_INCHES
    figure = Figure(figsize=(width * len(ensembles), height), layout="constrained")
    figure.suptitle(f"{SCENARIO}: {TITLE}")
    panels = figure.subplots(1, len(ensembles), squeeze=False)[0]
    for axes, (title, curves) in zip(panels, ensembles.items(), strict=True):
        time_s = ROW_S * np.arange(1, len(curves.measured["combined"]) + 1)
        for name, (label, colour) in _SHOWN.items():
            axes.plot(time_s, 10 * np.log10(curves.measured[name]), colour, label=label, linewidth=1.6)
        predicted = [10 * np.log10(curves.predicted[name]) for name in _SHOWN]
        axes.plot(time_s, np.transpose(predicted), "k--", linewidth=0.8)[0].set_label("predicted")
        axes.set(title=title, xlabel="time (s)", ylabel="EMSE (dBFS)")
        axes.legend(fontsize="small")
        axes.grid(alpha=0.3)
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=110)
    return png.getvalue()
