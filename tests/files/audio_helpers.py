import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from scipy import signal

import echocfb
from echocfb.files.aligned import AlignedCancellation
from echocfb.files.arrays import array_source
from echocfb.files.formats.reader import open_audio
from echocfb.study.evaluation.levels import level_dbfs

COMMAND = [sys.executable, "-m", "echocfb"]
ROOM_TONE_DBFS = -67  # a scene's noise is at -70, and files keep it within 3 dB


def read_whole(path):
    with open_audio(path) as source:
        return np.concatenate([np.zeros((0, source.channels), np.float32), *source.blocks()]), source


def ffmpeg(*arguments):
    if not shutil.which("ffmpeg"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("ffmpeg is not installed")
    return subprocess.run(
        ["ffmpeg", "-v", "error", *map(str, arguments)], check=True, capture_output=True
    ).stdout


def difference_db(samples, expected):
    return 10 * np.log10(np.sum((samples - expected) ** 2) / np.sum(expected**2) + 1e-30)


def streamed(mic, reference, sample_rate, **options):
    """The streaming API's output, moved back by its latency."""
    canceller = echocfb.EchoCanceller(sample_rate, **options)
    late = canceller.latency_samples
    return canceller.process(np.pad(mic, (0, late)), np.pad(reference, (0, late)))[late:]


def assert_cancelled_as_a_stream(output, mic, reference, sample_rate, **options):
    """The engine got the reference unshifted, and no second holds more than a stream's and the room tone."""
    fed = []

    def tap(canceller, _):
        return lambda mic, reference: fed.append(reference) or canceller.process_all(mic, reference)

    sources = (array_source(side[:, None], "a side", sample_rate) for side in (mic, reference))
    blocks = list(AlignedCancellation(*sources, options, tap).blocks())
    np.testing.assert_array_equal(output, np.concatenate(blocks)[:, 0])
    np.testing.assert_array_equal(np.concatenate(fed)[: len(reference), 0], reference)
    stream = streamed(mic, reference, sample_rate, **options)
    for start in range(0, len(mic), sample_rate):
        second = slice(start, start + sample_rate)
        limit = 10 ** ((level_dbfs(stream[second]) + 1) / 10) + 10 ** (ROOM_TONE_DBFS / 10)
        assert np.mean(output[second] ** 2) < limit, start / sample_rate


def screen_recording(path, *inputs, seconds, options=""):
    """Tiny video, and a stereo track for each input: a file's name, after any options of its own."""
    arguments = ["-f", "lavfi", "-i", f"testsrc=s=32x32:r=10:d={seconds}"]
    for words in map(str.split, inputs):
        arguments += [*words[:-1], "-i", words[-1]]
    for index in range(len(inputs) + 1):
        arguments += ["-map", index]
    ffmpeg("-y", *arguments, "-ac", 2, "-pix_fmt", "yuv420p", *options.split(), path)


def octave_levels_db(samples, sample_rate):
    """From 125 Hz up."""
    hz, power = signal.welch(samples, sample_rate, nperseg=sample_rate // 16)
    edges_hz = 125 * 2.0 ** np.arange(np.log2(sample_rate / 250))
    return 10 * np.log10([power[(low_hz <= hz) & (hz < 2 * low_hz)].mean() for low_hz in edges_hz])
