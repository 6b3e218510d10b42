"""For pipecat 1.16 and later, where pip cannot get its C extension of this name.

It does what pipecat documents: mono int16, a windowed sinc that is flat to 90% of the lower Nyquist frequency
and 90 dB down beyond it, and a stream whose output keeps pace with its input, a few milliseconds late.
"""

from math import gcd

import numpy as np
from scipy import signal


class Resampler:
    def __init__(self, in_rate, out_rate):
        self.in_rate, self.out_rate = in_rate, out_rate
        common = gcd(in_rate, out_rate)
        self._up, self._down = out_rate // common, in_rate // common
        nyquist = 1 / max(self._up, self._down)
        length, beta = signal.kaiserord(90, 0.1 * nyquist)
        self._taps = signal.firwin(length | 1, 0.95 * nyquist, window=("kaiser", beta))

    def resample(self, audio):
        return _pcm(signal.resample_poly(_floats(audio), self._up, self._down, window=self._taps))


class StreamResampler(Resampler):
    def __init__(self, in_rate, out_rate):
        super().__init__(in_rate, out_rate)
        self._memory = self._down * (len(self._taps) // (self._up * self._down) + 1)
        self.reset()

    def reset(self):
        self._past = np.zeros(self._memory)

    def process(self, audio):
        known = np.append(self._past, _floats(audio))
        start, stop = (-(-len(part) * self._up // self._down) for part in (self._past, known))
        # Whole periods are dropped, which keeps the phase.
        self._past = known[(len(known) - self._memory) // self._down * self._down :]
        return _pcm(signal.upfirdn(self._up * self._taps, known, self._up, self._down)[start:stop])

    def flush(self):
        rest = self.process(bytes(2 * (len(self._taps) // (2 * self._up))))
        self.reset()
        return rest


def _floats(audio):
    return np.frombuffer(audio, "<i2").astype(float)


def _pcm(samples):
    return np.clip(np.round(samples), -32768, 32767).astype("<i2").tobytes()
