"""A program that uses only what the manual shows, and so must keep working. It prints what it got as JSON."""

import csv
import importlib
import inspect
import json
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import click
import numpy as np
import soundfile

from echocfb import EchoCanceller, EchoCfbError, PushCanceller, cancel, theory
from echocfb.cli.main import main
from echocfb.combination import Combination, Supervisor

RATE = 16000
PUBLIC_MODULES = ("", ".combination", ".theory")

rng = np.random.default_rng(0)
reference = np.float32(rng.normal(0, 0.05, 4 * RATE))
mic = np.float32(np.convolve(reference, np.pad([0.5, -0.2, 0.1], (800, 0)))[: len(reference)])
mic += np.float32(rng.normal(0, 1e-4, len(mic)))


def removed_db(output):
    return float(20 * np.log10(mic[-RATE:].std() / output[-RATE:].std()))


def pcm(samples):
    return np.int16(samples * 32768).tobytes()


def use_the_api():
    linear = EchoCanceller(
        RATE, mic_channels=1, reference_channels=1, tail_ms=128, suppress=False, strength=0.5
    )
    first = linear.process(mic[:RATE], reference[:RATE])
    linear = pickle.loads(pickle.dumps(linear))
    streamed = np.concatenate([first, linear.process(mic[RATE:], reference[RATE:])])
    nlms = EchoCanceller(
        RATE,
        components="nlms",
        topology="feedback",
        supervisor="normalized-convex",
        steps=(0.5, 0.1),
        cycle_samples=100,
        tail_ms=8,
        delay_ms=48,
        suppress=False,
    )
    pushed = PushCanceller(RATE, reference_rate=RATE)
    pushed.push_reference(pcm(reference[:100]))
    pushed.flush_reference()
    pushed.reset()
    pushed.push_reference(pcm(reference))
    pair = Combination((0.05, 0.005), taps=10, supervisor=Supervisor(270), cycle_samples=90)
    white, noise = rng.standard_normal(20_000), 0.1 * rng.standard_normal(20_000)
    error = pair.run(np.convolve(white, np.full(10, 10**-0.5))[:20_000] + noise, white).error
    settled = theory.steady_state((0.05, 0.005), taps=10, input_variance=1, noise_variance=0.01)
    try:
        EchoCanceller(1000)
    except EchoCfbError as refusal:
        refuses = isinstance(refusal, ValueError)
    return {
        "removed_db": {
            "linear": removed_db(streamed),
            "nlms": removed_db(nlms.process(mic, reference)),
            "pushed": removed_db(np.frombuffer(pushed.process(pcm(mic)), "<i2") / 32768),
            "whole": removed_db(cancel(mic, reference, RATE)),
        },
        "same": {
            "latency_samples": [linear.latency_samples, nlms.latency_samples, pushed.latency_samples],
            "status": linear.stats.status,
            "delay_ms": round(linear.stats.delay_ms),
            "emse_db": np.round(
                10 * np.log10([np.mean((error - noise)[2000:] ** 2), settled.emse]), 1
            ).tolist(),
            "refuses": refuses,
        },
    }


def names_in_files():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        soundfile.write(folder / "mic.wav", mic, RATE)
        soundfile.write(folder / "ref.wav", reference, RATE)
        arguments = [
            folder / "mic.wav",
            folder / "ref.wav",
            "-o",
            folder / "out.wav",
            "--log",
            folder / "log.csv",
        ]
        command = [sys.executable, "-m", "echocfb", "cancel", *arguments, "--json"]
        summary = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
        columns = next(csv.reader((folder / "log.csv").read_text().splitlines()))
    return {"summary": list(summary), "summary's study": list(summary["study"]), "log": columns}


def names_in_python():
    names = {}
    for module in (importlib.import_module(f"echocfb{path}") for path in PUBLIC_MODULES):
        names[module.__name__] = module.__all__
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isclass(value):
                members = set(dir(value)) - set(dir(tuple)) - set(dir(Exception))
                names[f"{name}."] = sorted(member for member in members if not member.startswith("_"))
            if inspect.isfunction(function := value.__init__ if inspect.isclass(value) else value):
                names[f"{name}()"] = list(inspect.signature(function).parameters)
    for name in main.list_commands(None):
        options = main.get_command(None, name).params
        names[f"echocfb {name}"] = [
            flag for one in options if isinstance(one, click.Option) for flag in one.opts
        ]
    return names


print(json.dumps(use_the_api() | {"names": names_in_files() | names_in_python()}))
