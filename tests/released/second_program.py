"""As program.py, for the rest of the manual. It needs pipecat and LiveKit Agents."""

import inspect
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import soundfile

from echocfb import EchoCanceller, PushCanceller
from echocfb.integrations import livekit, pipecat

RATE = 16000

rng = np.random.default_rng(0)
reference = np.float32(rng.normal(0, 0.05, 4 * RATE))
mic = np.float32(np.convolve(reference, np.pad([0.5, -0.2, 0.1], (160, 0)))[: len(reference)])
mic += np.float32(rng.normal(0, 1e-4, len(mic)))


def removed_db(output):
    return float(20 * np.log10(mic[-RATE:].std() / output[-RATE:].std()))


def use_the_api():
    held = EchoCanceller(RATE, mic_delay_ms=40, tail_ms=None, suppress=False)
    held_output = held.process(mic, np.pad(reference, (480, 0))[: len(mic)])
    denoising = EchoCanceller(RATE, denoise=True)
    denoised = denoising.process(mic, reference)
    pushed, queued_ms = PushCanceller(RATE), []
    pushed.push_reference(reference)
    pushed.pause_reference()
    pushed.process(mic[:1600])
    queued_ms.append(pushed.queued_ms)
    pushed.resume_reference(skip_ms=500)
    queued_ms.append(pushed.queued_ms)
    pushed.flush_reference(keep_ms=100)
    queued_ms.append(pushed.queued_ms)
    return {
        "removed_db": {"held": removed_db(held_output)},
        "same": {
            "latency_samples": [held.latency_samples, denoising.latency_samples],
            "queued_ms": queued_ms,
            "denoises": removed_db(denoised) > 60,
            "hears a voice": [held.stats.voice_probability, denoising.stats.voice_probability > 0.5],
        },
    }


def names_in_a_batch():
    with tempfile.TemporaryDirectory() as name:
        calls, cleaned = Path(name, "calls"), Path(name, "cleaned")
        calls.mkdir()
        soundfile.write(calls / "a_mic.wav", mic, RATE)
        soundfile.write(calls / "a_ref.wav", reference, RATE)
        command = [sys.executable, "-m", "echocfb", "batch", calls, "-o", cleaned, "--denoise", "-j", "1"]
        subprocess.run(command, capture_output=True, check=True)
        return {"summary.csv": (cleaned / "summary.csv").read_text().splitlines()[0].split(",")}


def names_in_python():
    names = {module.__name__: module.__all__ for module in (livekit, pipecat)}
    for owner in (livekit.EchoFilter, pipecat.EchoFilter, PushCanceller):
        place = f"{owner.__module__.rpartition('.')[2]}.{owner.__name__}"
        names[place] = [member for member in vars(owner) if not member.startswith("_")]
        for member in names[place]:
            if inspect.isfunction(function := getattr(owner, member)):
                names[f"{place}.{member}()"] = list(inspect.signature(function).parameters)
    return names


print(json.dumps(use_the_api() | {"names": names_in_a_batch() | names_in_python()}))
