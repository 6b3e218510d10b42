"""Turns a recorder's rows into the log's columns and a summary."""

import csv
import io
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import percentile_filter

from echocfb.engine.view import SampleView
from echocfb.errors import EchoCfbError
from echocfb.study.log.diagnosis import Finding, check_tail, explain_estimated_gap, explain_gap
from echocfb.study.log.playback import find_playback
from echocfb.study.log.predictions import is_steady, theorem_1, theorem_2
from echocfb.study.log.recorder import ROW_S, Recorder, Rows

FORMAT_VERSION = 1
NOISE_WINDOW_ROWS = round(30 / ROW_S)
NOISE_PERCENTILE = 10
# A row's power scatters by about this share, so no smaller EMSE can be told from the noise floor.
RESOLVED_SHARE = 0.03
SETTLED_SHARE = 0.25  # The summary is of this much of the end of the playback.
SILENCE_POWER = 1e-20
LISTED_RESTARTS = 5

PREDICTORS = {"theorem1": "Theorem 1", "theorem2": "Theorem 2", "kalman": "Kalman prediction"}


@dataclass(frozen=True)
class Log:
    columns: dict[str, np.ndarray]
    notes: list[str]
    causes: list[str]  # Of echo that is left. The notes explain them.

    def as_csv(self) -> bytes:
        text = io.StringIO()
        table = csv.writer(text, lineterminator="\n")
        table.writerow([*self.columns, "format_version"])
        for row in zip(*self.columns.values(), strict=True):
            table.writerow(
                [*(_cell(name, value) for name, value in zip(self.columns, row, strict=True)), FORMAT_VERSION]
            )
        return text.getvalue().encode()

    def summary(self) -> dict[str, Any]:
        """Mean powers over the last quarter of the playback, in dB. None where there is no such figure."""
        last = _last_quarter(~np.isnan(self.columns["emse_db"]))
        summary: dict[str, Any] = {}
        for name in ("emse_db", *(f"{predictor}_emse_db" for predictor in PREDICTORS)):
            known_db = self.columns[name][last][~np.isnan(self.columns[name][last])]
            summary[name] = (
                round(float(_decibels(np.mean(10 ** (known_db / 10)))), 2) if len(known_db) else None
            )
        kind = "exact" if set(self.columns["emse_kind"][last]) == {"exact"} else "estimate"
        return {**summary, "emse_kind": kind, "diagnosis": self.causes, "notes": self.notes}

    def summary_lines(self) -> list[str]:
        summary = self.summary()
        if summary["emse_db"] is None:
            return ["No EMSE: nothing was played.", *self.notes]
        kind = "exact" if summary["emse_kind"] == "exact" else "an estimate, from the noise floor"
        figures = [f"EMSE over the last quarter of the playback: {summary['emse_db']:.1f} dBFS ({kind})"]
        for predictor, title in PREDICTORS.items():
            if (level_db := summary[f"{predictor}_emse_db"]) is not None:
                figures.append(f"{title}: {level_db:.1f}")
        return ["; ".join(figures), *self.notes]


def make_log(recorder: Recorder) -> Log:
    recorder.fill_first_row()
    rows = recorder.rows()
    playing = find_playback(rows)
    exact = ~np.isnan(rows["emse"])
    noise = np.where(exact, rows["local"], _noise_floor(rows["linear"]))
    emse = np.where(exact, rows["emse"], np.maximum(rows["linear"] - noise, RESOLVED_SHARE * noise))
    mic_db = _decibels(rows["mic"])
    columns = {
        "time_s": rows["time_s"],
        "erle_db": mic_db - _decibels(rows["output"]),
        "linear_erle_db": mic_db - _decibels(rows["linear"]),
        **{name: rows[name] for name in ("mixing_weight", "equivalent_step", "delay_ms")},
        **{f"{name}_db": _decibels(rows[name]) for name in rows if name.startswith("error_")},
        "noise_db": _decibels(noise),
        "noise_limit_erle_db": mic_db - _decibels(noise),
        "emse_db": _decibels(emse),
        "emse_kind": np.where(exact, "exact", "estimate"),
    }
    predicted = dict.fromkeys(PREDICTORS, np.full(len(noise), np.nan))
    notes: list[str] = []
    findings: list[Finding] = []
    if recorder.truth and not exact.all():
        notes.append(
            f"The true echo ends at {exact.sum() * ROW_S:.1f} s; the EMSE after that is an estimate."
        )
    if isinstance(view := recorder.probe.view, SampleView):
        for predictor, theorem in (("theorem1", theorem_1), ("theorem2", theorem_2)):
            try:
                predicted[predictor] = theorem(recorder, rows, noise)
            except EchoCfbError as refusal:
                notes.append(f"No prediction from {PREDICTORS[predictor]}: {refusal}.")
        if not is_steady(rows["reference"]):
            notes.append("The theorems assume a steady reference, and this one's level varies: expect a gap.")
        if view.combination.restarts:
            notes.append(
                f"The filters diverged and restarted {view.combination.restarts} times: lower --steps."
            )
    else:
        forecast = recorder.forecast.rows(len(noise))
        predicted["kalman"] = forecast["combined"]
        findings = _diagnose(recorder, rows, forecast, emse, _last_quarter(playing))
        notes += [*(finding.text for finding in findings), *_kalman_notes(recorder, forecast)]
    for predictor, power in predicted.items():
        columns[f"{predictor}_emse_db"] = _decibels(power)
        columns[f"{predictor}_erle_db"] = mic_db - _decibels(power + noise)
    # With nothing to cancel, these would take a local voice for echo, and promise to remove it.
    predictions = (f"{predictor}_{figure}_db" for predictor in PREDICTORS for figure in ("emse", "erle"))
    for name in ("emse_db", "noise_limit_erle_db", *predictions):
        columns[name] = np.where(playing, columns[name], np.nan)
    columns["voice_probability"] = rows["voice_probability"]
    return Log(columns, notes, list(dict.fromkeys(finding.cause for finding in findings)))


def _diagnose(
    recorder: Recorder, rows: Rows, forecast: Rows, emse: np.ndarray, last: np.ndarray
) -> list[Finding]:
    floor = _noise_floor(np.where(np.isnan(rows["local"]), rows["linear"], rows["local"]))
    settings = recorder.probe.view.settings
    if recorder.truth:
        gap = explain_gap(rows, forecast, settings.tail_ms)
    else:
        gap = explain_estimated_gap(rows, forecast, floor)
    return gap + check_tail(recorder.forecast, forecast, emse, floor, last, settings)


def _kalman_notes(recorder: Recorder, forecast: Rows) -> list[str]:
    notes = []
    is_cut_short = len(forecast["combined"]) * ROW_S > recorder.forecast_s
    if is_cut_short:
        notes.append(f"The Kalman prediction stops at {recorder.forecast_s:.0f} s; with --log it goes on.")
    if np.isnan(forecast["combined"]).all():
        notes.append(f"No Kalman prediction: no echo was found{' by then' if is_cut_short else ''}.")
    elif restarts := recorder.forecast.beginnings[1:]:
        times = [
            f"{position / recorder.canceller.sample_rate:.1f}" for position in restarts[:LISTED_RESTARTS]
        ]
        more = f" and {len(restarts) - len(times)} more times" if len(restarts) > len(times) else ""
        notes.append(
            f"The filters were replaced or moved at {', '.join(times)} s{more}, as after a change of delay "
            "or of room. The prediction starts again from them there."
        )
    return [*notes, "The paper's theorems do not cover kalman components; that prediction is our extension."]


def _last_quarter(playing: np.ndarray) -> np.ndarray:
    """The numbers of its rows."""
    return np.flatnonzero(playing)[-max(1, round(SETTLED_SHARE * playing.sum())) :]


def _noise_floor(error_powers: np.ndarray) -> np.ndarray:
    """The level of the quietest rows nearby. Digital silence is a muted microphone, not a floor."""
    floor, sounding = np.zeros(len(error_powers)), error_powers > SILENCE_POWER
    if sounding.any():
        window = min(NOISE_WINDOW_ROWS, 2 * int(sounding.sum()))
        floor[sounding] = percentile_filter(error_powers[sounding], NOISE_PERCENTILE, size=window)
    return np.minimum(floor, error_powers)


def _decibels(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.maximum(power, SILENCE_POWER))


def _cell(name: str, value: Any) -> str:
    if isinstance(value, str):
        return value
    if np.isnan(value):
        return ""
    return f"{value:.5g}" if name in ("mixing_weight", "equivalent_step") else f"{value:.2f}"
