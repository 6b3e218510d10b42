"""What a listener gets from the network's gains: the suppressor's own synthesis, then a plain spectrogram.

PyTorch's transforms would take as long as the network does, so this runs in echocfb's kernels. It is
linear in the gains, and the gradient is the same steps backwards.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from echocfb.compiled import Floats1, Floats2, Floats3, Floats4, kernel
from echocfb.compiled.lanes import LANES, load, load_complex, store, store_complex
from echocfb.dsp.framing import Framing
from echocfb.dsp.transform import to_samples, to_spectrum
from echocfb.dsp.vectors import multiply
from echocfb.dsp.windows import LONG_FRAME_BLOCKS as FRAME_BLOCKS
from echocfb.dsp.windows import Window, analyse
from echocfb.suppression.bands import BANDED_BINS as BINS
from echocfb.suppression.bands import PLACE_OF_BIN, to_bins
from echocfb.suppression.synthesis import Synthesis, synthesise
from tools.training.sources import RATE

_WINDOW = Window(Framing(RATE), FRAME_BLOCKS)
_SYNTHESIS = Synthesis(_WINDOW)
BLOCK, FRAME, HOP = 2 * BINS // FRAME_BLOCKS, 2 * BINS, BINS  # In samples.
LATE = _WINDOW.overlap_samples
_TAPER = (np.sin(np.pi * (np.arange(FRAME) + 0.5) / FRAME) / np.sqrt(HOP)).astype(np.float32)


@kernel
def _render(
    synthesis: Synthesis, gains: Floats3, errors: Floats2, spectra: Floats4, outputs: Floats2
) -> None:
    bin_gains, spectrum = np.empty(BINS, np.float32), np.empty((2, BINS), np.float32)
    for call in range(len(errors)):
        for block in range(FRAME_BLOCKS - 1, gains.shape[1]):
            end = (block + 1) * BLOCK
            analyse(synthesis.window, errors[call, end - FRAME : end], spectra[call, block])
            to_bins(gains[call, block], bin_gains)
            for k in range(0, BINS, LANES):
                store_complex(spectrum, k, load_complex(spectra, (call, block, k)) * load(bin_gains, k))
            synthesise(synthesis, spectrum, outputs[call, end - BLOCK - LATE : end - LATE])


@kernel
def _render_backwards(synthesis: Synthesis, slopes: Floats2, spectra: Floats4, gain_slopes: Floats3) -> None:
    window = synthesis.window
    spectrum, end_slopes = np.empty((2, BINS), np.float32), window.frame[:HOP]
    for call in range(len(slopes)):
        for block in range(FRAME_BLOCKS - 1, spectra.shape[1]):
            multiply(slopes[call, (block - 1) * BLOCK : (block + 1) * BLOCK], synthesis.taper, end_slopes)
            to_spectrum(window.transform, end_slopes, 1, spectrum)
            error, band_slopes = spectra[call, block], gain_slopes[call, block]
            for k in range(BINS):
                band_slopes[PLACE_OF_BIN[k]] += spectrum[0, k] * error[0, k] + spectrum[1, k] * error[1, k]


@kernel
def _analyse(window: Window, taper: Floats1, samples: Floats2, spectra: Floats4) -> None:
    for call in range(len(samples)):
        for frame in range(spectra.shape[1]):
            multiply(samples[call, FRAME + frame * HOP :], taper, window.frame)
            to_spectrum(window.transform, window.frame, 0, spectra[call, frame])


@kernel
def _analyse_backwards(window: Window, taper: Floats1, spectrum_slopes: Floats4, slopes: Floats2) -> None:
    for call in range(len(slopes)):
        for frame in range(spectrum_slopes.shape[1]):
            to_samples(window.transform, spectrum_slopes[call, frame], 0, window.frame)
            for n in range(0, FRAME, LANES):
                at = (call, FRAME + frame * HOP + n)
                store(slopes, at, load(slopes, at) + load(window.frame, n) * load(taper, n))


class Spectrogram(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, samples: Tensor) -> Tensor:
        spectra, context.shape = (
            torch.empty(len(samples), _frame_count(samples.shape[1]), 2, BINS),
            samples.shape,
        )
        _analyse(_WINDOW, _TAPER, samples.detach().numpy(), spectra.numpy())
        return spectra

    @staticmethod
    def backward(context: Any, *spectrum_slopes: Tensor) -> Tensor:
        slopes = torch.zeros(context.shape)
        _analyse_backwards(_WINDOW, _TAPER, spectrum_slopes[0].contiguous().numpy(), slopes.numpy())
        return slopes * BINS  # `to_samples` divides by that.


def spectrogram(samples: Tensor) -> Tensor:
    """(call, frame, re/im, bin), leaving out the ends, which the gains of one stretch do not cover."""
    return Spectrogram.apply(samples)


def by_frame(values: Tensor, samples: int) -> Tensor:
    """The means of values (call, time), which span that many samples, over each frame of `spectrogram`."""
    hops = values.view(len(values), samples // HOP, -1).mean(2)[:, FRAME // HOP :]
    return ((hops[:, :-1] + hops[:, 1:]) / 2)[:, : _frame_count(samples)]


def _frame_count(samples: int) -> int:
    return (samples - FRAME - LATE) // HOP - 1


class Rendering(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, gains: Tensor, errors: Tensor) -> Tensor:
        outputs, spectra = torch.zeros_like(errors), torch.empty(*gains.shape[:2], 2, BINS)
        _render(
            _SYNTHESIS, gains.detach().contiguous().numpy(), errors.numpy(), spectra.numpy(), outputs.numpy()
        )
        context.spectra, context.shape = spectra, gains.shape
        return outputs

    @staticmethod
    def backward(context: Any, *slopes: Tensor) -> tuple[Tensor, None]:
        gain_slopes = torch.zeros(context.shape)
        _render_backwards(_SYNTHESIS, slopes[0].numpy(), context.spectra.numpy(), gain_slopes.numpy())
        return gain_slopes / BINS, None


def render(gains: Tensor, errors: Tensor) -> Tensor:
    """Apply gains (call, block, band) to errors (call, sample)."""
    return Rendering.apply(gains, errors)
