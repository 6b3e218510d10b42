"""What C must know to start and drive a canceller at one rate, read off a Python one."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from echocfb.canceller import EchoCanceller, kernel_of
from echocfb.compiled.machine_code import Precompiled
from echocfb.export.image import Image, Tables, image_of


@dataclass(frozen=True)
class Model:
    sample_rate: int
    latency_samples: int
    kernel: Precompiled[Any]
    image: Image
    buffers_word: int
    report_word: int
    hint: dict[int, int]  # The words that `expect_delay_change` sets, with their values.


def model_of(sample_rate: int, options: dict[str, Any], tables: Tables) -> Model:
    canceller = EchoCanceller(sample_rate, **options)
    kernel, stream = kernel_of(canceller)
    _, twin = kernel_of(EchoCanceller(sample_rate, **options))
    image = image_of(stream, twin, tables)
    canceller.expect_delay_change()
    hinted = image_of(stream, twin, tables).words
    return Model(
        sample_rate=canceller.sample_rate,
        latency_samples=canceller.latency_samples,
        kernel=kernel,
        image=image,
        buffers_word=image.starts[stream.buffers],
        report_word=image.starts[stream.engines[0].report],
        hint={int(word): int(hinted[word]) for word in np.flatnonzero(hinted != image.words)},
    )
