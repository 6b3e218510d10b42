"""The demo's conversation, and what a canceller made of it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile
from matplotlib.figure import Figure

from echocfb.study.evaluation import levels
from echocfb.study.evaluation.samples import SAMPLES
from echocfb.study.overview import Overview, draw_before_and_after

# When each end talks, in seconds: the far end, an answer, and then both at once.
FAR_TALK = ((0.2, 6.0), (8.4, 14.0))
NEAR_TALK = ((6.4, 8.2), (10.0, 12.4))
REVERBERATION_S = 0.3  # a voice outlasts its turn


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
        mic, after, voice = (
            Overview.of(samples, self.sample_rate) for samples in (self.mic, output, self.mic - self.echo)
        )
        title = f"After: {self.echo_removed_db(output):.0f} dB of echo removed"
        draw_before_and_after(figure, mic, after, title, voice)
        figure.savefig(path, dpi=100)
