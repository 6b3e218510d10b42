"""`--play -` as a voice assistant uses it: one writer after another, and utterances that are dropped."""

import io
import os
import signal
import time

import numpy as np
import pytest
import soundfile

RATE = 16000


def level(value, seconds):
    return np.full(round(seconds * RATE), value, "<i2").tobytes()


def test_a_named_pipe_outlasts_its_writers_and_a_signal_drops_what_is_queued(lab):
    os.mkfifo(pipe := lab.folder / "speech")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    os.set_blocking(reader, True)
    run = lab.live(f"--play - --play-rate {RATE} --rate {RATE} --record take", stdin=reader)
    os.close(reader)
    lab.record("played.raw", "speaker.monitor", RATE)
    lab.wait_for_audio(run, "take/mic.wav")
    lab.wait_for(lambda: len(lab.recorded("played.raw")))

    def played_s(value):
        return np.sum(np.abs(lab.recorded("played.raw") * 32768 - value) < 20) / RATE

    pipe.write_bytes(level(1000, 0.3) + b"\1")  # a writer that dies in mid-sample
    lab.wait_for(lambda: played_s(1000) > 0.25)
    time.sleep(0.8)  # a run that took this for the end would be over
    pipe.write_bytes(level(2000, 4))  # more than the queue holds, so some stays in the pipe
    lab.wait_for(lambda: played_s(2000) > 0.1)
    run.send_signal(signal.SIGUSR1)
    time.sleep(0.3)
    soundfile.write(wav := io.BytesIO(), np.frombuffer(level(3000, 0.5), "<i2"), RATE, format="WAV")
    pipe.write_bytes(wav.getvalue())
    lab.wait_for(lambda: played_s(3000) > 0.45)
    time.sleep(0.2)
    run.terminate()
    lab.finish(run, 143)
    assert played_s(2000) < 1.5
    assert np.abs(lab.read("take/reference.wav")).max() < 4000 / 32768  # the header was not played
    assert [played_s(1000), played_s(3000)] == pytest.approx([0.3, 0.5], abs=0.02)
