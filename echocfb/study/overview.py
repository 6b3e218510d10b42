"""Signals as waveforms and spectrograms, in the same memory for a second and for a day."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.fft import rfft

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase

MAX_COLUMNS = 2048
WINDOW_S = 0.032
HOPS_A_WINDOW = 4
SPECTRUM_RANGE_DB = 70
SILENCE_POWER = 1e-20
ECHO_COLOUR, VOICE_COLOUR, OUTPUT_COLOUR = "#d1603d", "#20639b", "#333333"
MAX_SHOWN_S = 600  # a longer axis is in minutes


class Overview:
    """One signal's extremes and spectrum in columns, each of which doubles its span when they run out.

    With `is_difference`, it takes (frames, 2), and its spectrum is what the first has more than the second.
    Phase is ignored, so a voice that only went through a filter leaves nothing.
    """

    def __init__(self, sample_rate: int, *, is_difference: bool = False) -> None:
        self.sample_rate = sample_rate
        self._hop = round(WINDOW_S * sample_rate / HOPS_A_WINDOW)
        self._window = np.hanning(HOPS_A_WINDOW * self._hop).astype(np.float32)
        self._lead = (len(self._window) - self._hop) // 2  # puts a hop in the middle of its window
        self._pending = np.zeros((self._lead, 1 + is_difference), np.float32)
        self._samples = self._hops = 0
        self._hops_a_column = 1
        self._reaches = np.zeros((MAX_COLUMNS, 2), np.float32)  # below zero and above it
        self._energies = np.zeros((MAX_COLUMNS, len(self._window) // 2 + 1), np.float32)

    @classmethod
    def of(cls, samples: np.ndarray, sample_rate: int) -> "Overview":
        overview = cls(sample_rate)
        overview.add(samples)
        overview.finish()
        return overview

    def add(self, samples: np.ndarray) -> None:
        self._samples += len(samples)
        self._take(samples.reshape(-1, self._pending.shape[1]))

    def finish(self) -> None:
        self._take(np.zeros((len(self._window) - self._lead - 1, self._pending.shape[1])))

    @property
    def duration_s(self) -> float:
        return self._samples / self.sample_rate

    @property
    def edges_s(self) -> np.ndarray:
        """Of the columns."""
        return np.arange(self._columns + 1) * self._hops_a_column * self._hop / self.sample_rate

    def extremes(self) -> tuple[np.ndarray, np.ndarray]:
        below, above = self._reaches[: self._columns].T
        return -below, above

    def spectrogram_db(self) -> np.ndarray:
        """(frequencies, columns), from zero to half the sample rate."""
        return 10 * np.log10(self._powers() + SILENCE_POWER)

    def levels(self, from_hz: float = 0.0) -> np.ndarray:
        """The RMS of each column."""
        first = round(from_hz * len(self._window) / self.sample_rate)
        return np.sqrt(2 * self._powers()[first:].sum(axis=0) / np.sum(self._window**2) / len(self._window))

    def _powers(self) -> np.ndarray:
        hops = np.minimum(self._hops - np.arange(self._columns) * self._hops_a_column, self._hops_a_column)
        return self._energies[: self._columns].T / hops

    @property
    def _columns(self) -> int:
        return -(-self._hops // self._hops_a_column)

    def _take(self, samples: np.ndarray) -> None:
        self._pending = np.concatenate([self._pending, samples], dtype=np.float32)
        if len(self._pending) < len(self._window):
            return
        windows = np.lib.stride_tricks.sliding_window_view(self._pending, len(self._window), axis=0)[
            :: self._hop
        ]
        self._pending = self._pending[len(windows) * self._hop :]
        first, self._hops = self._hops, self._hops + len(windows)
        while self._columns > MAX_COLUMNS:
            self._halve()
        columns, starts = np.unique(np.arange(first, self._hops) // self._hops_a_column, return_index=True)
        hops = windows[:, 0, self._lead : self._lead + self._hop]
        reaches = np.maximum.reduceat(np.column_stack([-hops.min(axis=1), hops.max(axis=1)]), starts)
        self._reaches[columns] = np.maximum(self._reaches[columns], reaches)
        spectra = np.abs(rfft(windows * self._window))
        spectrum = np.maximum(spectra[:, 0] - spectra[:, 1:].sum(axis=1), 0)
        self._energies[columns] += np.add.reduceat(spectrum**2, starts)

    def _halve(self) -> None:
        self._hops_a_column *= 2
        for table, merge in ((self._reaches, np.maximum), (self._energies, np.add)):
            table[: MAX_COLUMNS // 2] = merge(table[::2], table[1::2])
            table[MAX_COLUMNS // 2 :] = 0


def time_unit(duration_s: float) -> tuple[float, str]:
    """The seconds in one step of an axis, and its label."""
    return (1, "time (s)") if duration_s <= MAX_SHOWN_S else (60, "time (min)")


def draw_before_and_after(
    figure: "FigureBase", mic: Overview, output: Overview, title: str, voice: Overview | None = None
) -> None:
    """On the same scales. `title` is the output's, and `voice` the part of `mic` that is not echo."""
    waves, spectra = figure.subplots(2, 2, sharex=True, sharey="row", height_ratios=(2, 3))
    unit_s, time_label = time_unit(output.duration_s)

    def draw_wave(axes: "Axes", overview: Overview, colour: str, label: str) -> None:
        lowest, highest = overview.extremes()
        edges = overview.edges_s / unit_s
        axes.stairs(highest, edges, baseline=lowest, fill=True, color=colour, linewidth=0.4, label=label)

    draw_wave(waves[0], mic, ECHO_COLOUR, "echo")
    if voice:
        draw_wave(waves[0], voice, VOICE_COLOUR, "local voice")
        waves[0].legend(loc="upper left", ncols=2, frameon=False)
    reach = 1.3 * float(np.abs(mic.extremes()).max()) or 1.0  # room for the legend
    waves[0].set(title="Before: the microphone", ylabel="amplitude", ylim=(-reach, reach))
    draw_wave(waves[1], output, OUTPUT_COLOUR, "output")
    waves[1].set(title=title)

    top_db = max(mic.spectrogram_db().max(), 10 * np.log10(SILENCE_POWER) + SPECTRUM_RANGE_DB)
    for axes, overview in zip(spectra, (mic, output), strict=True):
        extent = (0, overview.edges_s[-1] / unit_s, 0, overview.sample_rate / 2000)
        image_db = overview.spectrogram_db() - top_db
        image = axes.imshow(image_db, "magma", origin="lower", aspect="auto", extent=extent)
        image.set_clim(-SPECTRUM_RANGE_DB, 0)
        axes.set(xlabel=time_label, xlim=(0, output.duration_s / unit_s))
    spectra[0].set(ylabel="frequency (kHz)")
    figure.colorbar(image, ax=spectra[1], label="dB")
