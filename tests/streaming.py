import numpy as np

from echocfb import EchoCanceller


def cancelled(scene, **options):
    """The streaming canceller's output, aligned with the scene's microphone."""
    canceller = EchoCanceller(scene.sample_rate, **options)
    late = canceller.latency_samples
    return canceller.process(np.pad(scene.mic, (0, late)), np.pad(scene.reference, (0, late)))[late:]
