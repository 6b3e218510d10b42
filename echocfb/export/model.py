"""What C must know to start and drive a canceller at one rate and channel count, read off a Python one.

C puts a canceller together from an image of the stream, an image of the engine for each microphone, and the
arrays whose size it learns only at run time.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from echocfb.canceller import EchoCanceller, kernel_of
from echocfb.compiled import State, zeros
from echocfb.compiled.machine_code import Precompiled
from echocfb.core.pushed_reference import PushedReference
from echocfb.engine.reference_analysis import SharedAnalyses
from echocfb.export.image import Image, Tables, image_of
from echocfb.settings import Settings


@dataclass(frozen=True)
class Model:
    settings: Settings  # As exported: the defaults of C's configuration.
    reference_channels: int
    latency_samples: int
    kernel: Precompiled[Any]
    stream: Image
    engine: Image
    shared: SharedAnalyses  # As several microphones have it.
    engine_words: dict[str, int]  # Those that C sets.
    hint: dict[int, int]  # The engine's words that `expect_delay_change` sets, with their values.

    @property
    def sample_rate(self) -> int:
        return self.settings.sample_rate


def models_of(sample_rate: int, options: dict[str, Any], tables: Tables) -> list[Model]:
    """For mono, stereo and all counts up to the exported one. Each adds to the program's size."""
    settings = EchoCanceller(sample_rate, **options)._settings
    counts = range(1, max(settings.reference_channels, 2) + 1)
    return [_model_of(settings, options | {"reference_channels": count}, tables) for count in counts]


def _model_of(settings: Settings, options: dict[str, Any], tables: Tables) -> Model:
    variants: list[dict[str, Any]] = [options | {"mic_channels": count} for count in (1, 1, 2)]
    canceller, twin, pair = (EchoCanceller(settings.sample_rate, **variant) for variant in variants)
    engine = canceller._engines[0]
    image = image_of(engine, twin._engines[0], tables)
    canceller.expect_delay_change()
    hinted = image_of(engine, twin._engines[0], tables).words

    def word_of(state: State, field: str) -> int:
        return image.starts[state] + state._layout[field][0]

    words = {"shared_word": word_of(engine.signals.analysis, "shared")}
    if settings.suppress:
        words["strength_word"] = word_of(engine.suppressor, "strength")
        words["background_strength_word"] = word_of(engine.suppressor.background, "strength")
        words["denoise_word"] = word_of(engine.suppressor, "denoise")
    return Model(
        settings=settings,
        reference_channels=canceller.reference_channels,
        latency_samples=canceller.latency_samples,
        kernel=kernel_of(canceller)[0],
        stream=image_of(_bare_stream(canceller), _bare_stream(twin), tables),
        engine=image,
        shared=pair._engines[0].signals.analysis.shared,
        engine_words=words,
        hint={int(word): int(hinted[word]) for word in np.flatnonzero(hinted != image.words)},
    )


def _bare_stream(canceller: EchoCanceller) -> State:
    """With a queue, and without the parts that C adds. The canceller is of no use afterwards."""
    stream, rate = kernel_of(canceller)[1], canceller.sample_rate
    stream.engines = []
    stream.core.pushed = PushedReference(rate, rate, canceller.reference_channels)
    for name in ("mic", "reference", "output", "linear", "voice_probability"):
        setattr(stream.buffers, name, zeros(0, 0))
    return stream
