"""The demo's conversation, and what a canceller made of it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile
from matplotlib.figure import Figure

from echocfb.study.evaluation import levels
from echocfb.study.evaluation.samples import SAMPLES

# When each end talks, in seconds: the far end, an answer, and then both at once.
FAR_TALK = ((0.2, 6.0), (8.4, 14.0))
NEAR_TALK = ((6.4, 8.2), (10.0, 12.4))
REVERBERATION_S = 0.3  # a voice outlasts its turn

ECHO_COLOUR, VOICE_COLOUR, OUTPUT_COLOUR = "#d1603d", "#20639b", "#333333"
SPECTRUM_WINDOW_S = 0.032
SPECTRUM_RANGE_DB = 70


@dataclass(frozen=True, eq=False)
class Conversation:
    sample_rate: int
    mic: np.ndarray
    reference: np.ndarray
    echo: np.ndarray

    @classmethod
    def bundled(cls) -> "Conversation":
        (mic, sample_rate), (reference, _), (echo, _) = (
            soundfile.read(SAMPLES / "conversation" / f"{name}.flac", dtype="float32")
            for name in ("mic", "reference", "echo")
        )
        return cls(sample_rate, mic, reference, echo)

    def echo_removed_db(self, output: np.ndarray) -> float:
        """ERLE over all the time that the local person is silent, the first seconds included."""
        far_only = np.ones(len(output), dtype=bool)
        for start_s, end_s in NEAR_TALK:
            far_only[
                round(start_s * self.sample_rate) : round((end_s + REVERBERATION_S) * self.sample_rate)
            ] = False
        return levels.ratio_db(self.mic[far_only], output[far_only])

    def voice_lost_db(self, output: np.ndarray) -> float:
        return levels.voice_loss_db(self.mic - self.echo, output, self.sample_rate)

    def plot(self, output: np.ndarray, path: Path) -> None:
        """Before and after, as waveforms and spectrograms on the same scales."""
        figure = Figure(figsize=(11, 5), layout="constrained")
        waves, spectra = figure.subplots(2, 2, sharex=True, sharey="row", height_ratios=(2, 3))
        time_s = np.arange(len(output)) / self.sample_rate
        waves[0].plot(time_s, self.mic, color=ECHO_COLOUR, linewidth=0.4, label="echo")
        waves[0].plot(time_s, self.mic - self.echo, color=VOICE_COLOUR, linewidth=0.4, label="local voice")
        reach = 1.3 * np.abs(self.mic).max()  # room for the legend
        waves[0].set(title="Before: the microphone", ylabel="amplitude", ylim=(-reach, reach))
        for line in waves[0].legend(loc="upper left", ncols=2, frameon=False).get_lines():
            line.set_linewidth(3)
        waves[1].plot(time_s, output, color=OUTPUT_COLOUR, linewidth=0.4)
        waves[1].set(title=f"After: {self.echo_removed_db(output):.0f} dB of echo removed")

        before_db, after_db = self._spectrogram_db(self.mic), self._spectrogram_db(output)
        top_db, extent = before_db.max(), (0, time_s[-1], 0, self.sample_rate / 2000)
        for axes, image_db in zip(spectra, (before_db, after_db), strict=True):
            image = axes.imshow(image_db - top_db, "magma", origin="lower", aspect="auto", extent=extent)
            image.set_clim(-SPECTRUM_RANGE_DB, 0)
            axes.set(xlabel="time (s)")
        spectra[0].set(ylabel="frequency (kHz)")
        figure.colorbar(image, ax=spectra[1], label="dB")
        figure.savefig(path, dpi=100)

    def _spectrogram_db(self, samples: np.ndarray) -> np.ndarray:
        _, spectra = levels.spectra(samples, self.sample_rate, SPECTRUM_WINDOW_S)
        return 10 * np.log10(np.abs(spectra.T) ** 2 + levels.SILENCE_POWER)
