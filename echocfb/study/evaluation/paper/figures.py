"""Draws a scenario: simulation in colour, theory over it in black."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from echocfb.study.evaluation.paper.ensemble import theorem_1
from echocfb.study.evaluation.paper.gates import Outcome, decibels, smoothed
from echocfb.study.evaluation.paper.scenarios import SCENARIOS

_POINTS = 400  # A curve is averaged down to this many.
_PANEL_INCHES = (5.6, 4.0)
_THEOREM_1: dict[str, Any] = {"color": "black", "linestyle": ":", "linewidth": 1.4, "label": "Theorem 1"}
_THEOREM_2: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 0.8, "label": "Theorem 2"}
_AXIS_LABELS = {
    "emse": "EMSE (dB)",
    "mixing_weight": "mean weight of the fast filter",
    "equivalent_step": "mean equivalent step",
    "state_mean": "mean of the supervisor's state a",
    "state_variance": "variance of the supervisor's state a",
}


def draw_scenario(name: str, outcomes: Sequence[Outcome]) -> bytes:
    """The figure, as a PNG file."""
    scenario = SCENARIOS[name]
    panels = [
        (kind, shown)
        for kind in scenario.panels
        for shown in ([[outcome] for outcome in outcomes] if kind == "components" else [outcomes])
    ]
    width, height = _PANEL_INCHES
    figure = Figure(figsize=(width * len(panels), height), layout="constrained")
    figure.suptitle(f"{name}: {scenario.title}")
    for axes, (kind, shown) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        if kind == "sweep":
            _draw_sweep(axes, shown)
        elif kind == "components":
            _draw_components(axes, shown[0])
        else:
            _draw_curves(axes, kind, shown)
        handles, labels = axes.get_legend_handles_labels()
        once_each = sorted(dict(zip(labels, handles, strict=True)).items(), key=lambda e: "Theorem" in e[0])
        axes.legend([handle for _, handle in once_each], [label for label, _ in once_each], fontsize="small")
        axes.grid(alpha=0.3)
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=110)
    return png.getvalue()


def _plot(axes: Axes, quantity: str, curve: np.ndarray, **style: Any) -> None:
    block = max(size for size in range(1, len(curve) // _POINTS + 1) if len(curve) % size == 0)
    values = smoothed(curve, block)
    samples = (np.arange(len(values)) + 0.5) * block
    axes.plot(samples, decibels(values) if quantity == "emse" else values, **style)
    axes.set(xlabel="sample", ylabel=_AXIS_LABELS[quantity])


def _theorem_1_curve(outcome: Outcome, quantity: str) -> np.ndarray | None:
    """Its value at each sample, for the filters that the scenario holds to it."""
    if quantity not in ("emse", "equivalent_step") or not outcome.held_to_theorem_1:
        return None
    stages = theorem_1(outcome.system, outcome.filter)
    values = [stage.emse if quantity == "emse" else stage.step for stage in stages]
    return np.repeat(values, outcome.system.stage_samples)


def _draw_curves(axes: Axes, quantity: str, outcomes: Sequence[Outcome]) -> None:
    for outcome in outcomes:
        _plot(axes, quantity, getattr(outcome.simulated, quantity), label=outcome.filter.label, linewidth=1.6)
        if outcome.predicted and quantity == "equivalent_step":
            fast, slow = outcome.filter.steps
            _plot(axes, quantity, slow + (fast - slow) * outcome.predicted.mixing_weight, **_THEOREM_2)
        elif outcome.predicted:
            _plot(axes, quantity, getattr(outcome.predicted, quantity), **_THEOREM_2)
        if (settled := _theorem_1_curve(outcome, quantity)) is not None:
            _plot(axes, quantity, settled, **_THEOREM_1)


def _draw_components(axes: Axes, outcome: Outcome) -> None:
    for field, label, colour in (("fast_emse", "fast", "C1"), ("slow_emse", "slow", "C2")):
        _plot(axes, "emse", getattr(outcome.simulated, field), label=f"{label} filter", color=colour)
        if outcome.predicted:
            _plot(axes, "emse", getattr(outcome.predicted, field), **_THEOREM_2)
    _draw_curves(axes, "emse", [outcome])


def _draw_sweep(axes: Axes, outcomes: Sequence[Outcome]) -> None:
    labels = [str(outcome.filter.cycle_samples or "never") for outcome in outcomes]
    axes.plot(labels, [outcome.settled_db() for outcome in outcomes], "o-", label="simulation")
    axes.plot(labels, [outcome.settled_db(outcome.predicted) for outcome in outcomes], **_THEOREM_2)
    (limit,) = theorem_1(outcomes[0].system, outcomes[0].filter)
    axes.axhline(float(decibels(limit.emse)), **_THEOREM_1)
    samples = outcomes[0].system.samples
    axes.set(xlabel="samples between feedbacks, L", ylabel=f"EMSE after {samples} samples (dB)")
