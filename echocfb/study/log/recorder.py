"""Stands in for `EchoCanceller.process_all`, and keeps a row of mean powers for every tenth of a second."""

import math
from array import array
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from echocfb.canceller import EchoCanceller, view_of
from echocfb.outputs import Outputs, joined
from echocfb.study.log.forecast import Forecast
from echocfb.study.log.probes import BlockProbe, Reading, probe_for
from echocfb.study.log.truth import Truth

ROW_S = 0.1
OPENING_SAMPLES = 200_000  # Theorem 2 is worked out this far, which takes a few seconds.

Rows = dict[str, np.ndarray]


class Recorder:
    """Signals reach it with different latencies, so each is filed in a ring by the microphone's time."""

    def __init__(
        self,
        canceller: EchoCanceller,
        shift_samples: Callable[[], int],
        truth: Truth | None,
        forecast_s: float = math.inf,
    ) -> None:
        self.canceller, self.shift_samples, self.truth = canceller, shift_samples, truth
        self.probe = probe_for(view_of(canceller))
        self.row_samples = round(ROW_S * canceller.sample_rate)
        self.forecast = Forecast(self.row_samples)  # For kalman components.
        self.forecast_s = forecast_s  # It takes over ten times as long as cancelling does.
        self.opening_reference = array("f")  # As the filters got it.
        self._held_samples = self.probe.view.settings.mic_delay_samples
        # A row, and more than the latency.
        self._ring_samples = (2 + math.ceil(self._held_samples / self.row_samples)) * self.row_samples
        self._rings: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(self._ring_samples))
        self._rows: dict[str, array[float]] = defaultdict(lambda: array("d"))
        self._fed = self._closed = 0
        self._written = np.zeros(
            -canceller.latency_samples % self.row_samples
        )  # What does not yet fill a row.
        self._rows_replaced = -math.ceil(canceller.latency_samples / self.row_samples)

    def process(self, mic: np.ndarray, reference: np.ndarray) -> Outputs:
        canceller = self.canceller
        local = np.full(len(mic), np.nan)
        if self.truth:
            local = self.probe.as_heard(mic[:, 0] - self.truth.next_stretch(reference, self.shift_samples()))
        played = np.mean(reference**2, axis=1)
        pieces, view, start = [], self.probe.view, 0
        while start < len(mic):
            row_due = self._closed + self.row_samples + canceller.latency_samples
            frames = min(len(mic) - start, view.block_samples - view.filled_samples, row_due - self._fed)
            piece = slice(start, start := start + frames)
            self.probe.before_call()
            pieces.append(canceller.process_all(mic[piece], reference[piece]))
            self._fed += frames
            self._file(frames, 0, {"mic": mic[piece, 0] ** 2, "local": local[piece], "played": played[piece]})
            self._file(frames, canceller.latency_samples, {"output": pieces[-1].clean[:, 0] ** 2})
            if reading := self.probe.read(frames):
                self._file_reading(reading)
            if self._fed == row_due:
                self._close_row()
        return joined(pieces)

    def replace_output(self, output: np.ndarray) -> None:
        """With what a file gets, in the same order. That is settled only after its rows are closed."""
        written = np.concatenate([self._written, output[:, 0]])
        whole, self._written = np.split(written, [len(written) // self.row_samples * self.row_samples])
        for row in whole.reshape(-1, self.row_samples):
            if 0 <= self._rows_replaced < len(self._rows["output"]):
                self._rows["output"][self._rows_replaced] = np.mean(row**2)
            self._rows_replaced += 1

    def fill_first_row(self) -> None:
        """With silence, after a recording that was too short for it."""
        canceller = self.canceller
        if not self._closed:
            frames = self.row_samples + canceller.latency_samples - self._fed
            widths = canceller.mic_channels, canceller.reference_channels
            self.process(*(np.zeros((frames, channels), np.float32) for channels in widths))

    def rows(self) -> Rows:
        """`local` is the power of all that is not echo. It and `emse` are NaN where the echo is not known."""
        return {name: np.array(values) for name, values in self._rows.items()}

    def longest_delay_s(self) -> float:
        """From the reference, as the filters got it, to its echo."""
        return float(np.nanmax([0, *self._rows["filter_delay_ms"]])) / 1000

    def _file(self, frames: int, age_samples: int, values: dict[str, np.ndarray | float]) -> None:
        stop = self._fed - age_samples
        places = np.arange(stop - frames, stop) % self._ring_samples
        for name, value in values.items():
            self._rings[name][places] = value

    def _file_reading(self, reading: Reading) -> None:
        values: dict[str, np.ndarray | float] = {
            "linear": reading.linear,
            "mixing_weight": reading.mixing_weight,
            "equivalent_step": reading.equivalent_step,
            "step_scale": reading.step_scale,
            **{f"error_{number}": power for number, power in enumerate(reading.error_powers, 1)},
        }
        if reading.component_errors is not None:
            values.update(fast=reading.component_errors[0], slow=reading.component_errors[-1])
        if reading.reference is not None:
            values["reference"] = np.mean(reading.reference**2, axis=0)
            if len(self.opening_reference) < OPENING_SAMPLES:
                self.opening_reference.frombytes(reading.reference[0].tobytes())
        suppressor = self.probe.view.suppressor
        values["voice_probability"] = suppressor.voice.probability if suppressor else np.nan
        age_samples = reading.age_samples + self._held_samples
        self._file(len(reading.linear), age_samples, values)
        if isinstance(self.probe, BlockProbe) and self._fed < self.forecast_s * self.canceller.sample_rate:
            stop = self._fed - age_samples
            start = stop - len(reading.linear)
            local = self._rings["local"][np.arange(start - 1, stop) % self._ring_samples]
            self.forecast.follow(self.probe.kalman, start, local)

    def _close_row(self) -> None:
        start = self._closed % self._ring_samples
        self._closed += self.row_samples
        row = {name: ring[start : start + self.row_samples] for name, ring in self._rings.items()}
        linear, local = row["linear"], row["local"]
        row.update(linear=linear**2, local=local**2, emse=(linear - local) ** 2)
        if "fast" in row:
            fast, slow = row.pop("fast") - local, row.pop("slow") - local
            row.update(fast_emse=fast**2, slow_emse=slow**2, cross_emse=fast * slow)
        for name, values in row.items():
            self._rows[name].append(values.mean())
        delay_ms = self.canceller.stats.delay_ms
        shift_ms = 1000 * self.shift_samples() / self.canceller.sample_rate
        self._rows["filter_delay_ms"].append(np.nan if delay_ms is None else delay_ms)
        self._rows["delay_ms"].append(np.nan if delay_ms is None else delay_ms + shift_ms)
        self._rows["time_s"].append(self._closed / self.canceller.sample_rate)
