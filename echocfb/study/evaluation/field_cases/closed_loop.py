"""A call whose output is played in its own room, as with an intercom or two devices side by side."""

from dataclasses import replace

import numpy as np
from scipy import signal

from echocfb.canceller import EchoCanceller
from echocfb.study.evaluation.scenes import Scene

CALL_S = 0.01


def run_loop(canceller: EchoCanceller, scene: Scene, return_ms: float) -> Scene:
    """The output joins the reference `return_ms` later, at least one call. Returns what was heard."""
    call, later = (round(time_s * scene.sample_rate) for time_s in (CALL_S, return_ms / 1000))
    frames = len(scene.mic)
    returned, its_echo = np.zeros((2, frames + later + len(scene.echo_path)), np.float32)
    radiated = 0
    for start in range(0, frames, call):
        span = slice(start, min(start + call, frames))
        if radiated < span.stop:  # All that is known by now goes through the room at once.
            echo = signal.fftconvolve(returned[radiated : start + later], scene.echo_path)
            its_echo[radiated : radiated + len(echo)] += echo
            radiated = start + later
        mic = np.clip(scene.mic[span] + its_echo[span], -1, 1)
        output = canceller.process(mic, scene.reference[span] + returned[span])
        returned[span.start + later : span.stop + later] = np.clip(output, -1, 1)
    echo = its_echo[:frames]
    return replace(
        scene,
        mic=np.clip(scene.mic + echo, -1, 1),
        reference=scene.reference + returned[:frames],
        echo=scene.echo + echo,
    )
