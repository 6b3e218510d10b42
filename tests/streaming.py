import numpy as np
from hypothesis import Phase, settings

from echocfb import EchoCanceller


def cancelled(scene, **options):
    """The streaming canceller's output, aligned with the scene's microphone."""
    canceller = EchoCanceller(scene.sample_rate, **options)
    late = canceller.latency_samples
    return canceller.process(_padded(scene.mic, late), _padded(scene.reference, late))[late:]


def _padded(samples, frames):
    return np.concatenate([samples, np.zeros_like(samples[:frames])])


def few_scenes(count):
    """For properties whose every example is a whole scene: shrinking a failure would take minutes."""
    return settings(max_examples=count, phases=[Phase.generate])
