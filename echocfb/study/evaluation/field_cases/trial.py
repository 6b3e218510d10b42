"""One scene put through the canceller."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from echocfb.canceller import EchoCanceller
from echocfb.files.aligned import AlignedCancellation, Process
from echocfb.files.arrays import array_source
from echocfb.outputs import Outputs, joined
from echocfb.stats import Stats
from echocfb.study.evaluation.field_cases.closed_loop import run_loop
from echocfb.study.evaluation.scenes import Scene, make_scene

CALL_S = 0.1  # the output does not depend on it; the statistics are read this often


@dataclass(frozen=True, eq=False)
class Trial:
    """Outputs are aligned with the microphone, and are only computed when a check asks for them."""

    scene_settings: Mapping[str, Any]
    canceller_options: Mapping[str, Any]
    fault: Callable[[Scene], Scene] | None = None
    as_file: bool = False
    return_ms: float | None = None  # in a closed loop

    def varied(self, **scene_settings: Any) -> "Trial":
        """The same talkers, room and canceller, with some of the scene changed."""
        return replace(self, scene_settings={**self.scene_settings, **scene_settings})

    @cached_property
    def scene(self) -> Scene:
        """A loop is run once, and is then a recording like any other: the canceller is deterministic."""
        scene = make_scene(**self.scene_settings)
        scene = self.fault(scene) if self.fault else scene
        if self.return_ms is None:
            return scene
        return run_loop(EchoCanceller(scene.sample_rate, **self.canceller_options), scene, self.return_ms)

    @property
    def output(self) -> np.ndarray:
        return self._full_run[0]

    @cached_property
    def linear_output(self) -> np.ndarray:
        return self._run(suppress=False)[0]

    def stats(self, start_s: float = 0.0) -> list[Stats]:
        """The canceller's statistics after each call from that time on."""
        return self._full_run[1][round(start_s / CALL_S) :]

    @cached_property
    def _full_run(self) -> tuple[np.ndarray, list[Stats]]:
        return self._run()

    def _run(self, **overrides: Any) -> tuple[np.ndarray, list[Stats]]:
        return self._run_file(overrides) if self.as_file else self._run_stream(overrides)

    def _run_file(self, overrides: Mapping[str, Any]) -> tuple[np.ndarray, list[Stats]]:
        scene, stats = self.scene, []
        call = round(CALL_S * scene.sample_rate)

        def tap(canceller: EchoCanceller, _: object) -> Process:
            def process(mic: np.ndarray, reference: np.ndarray) -> Outputs:
                output, its_stats = _in_calls(canceller, mic, reference, call)
                stats.extend(its_stats[: round(len(mic) / call)])
                return output

            return process

        mic, reference = (
            array_source(side.reshape(len(side), -1), name, scene.sample_rate)
            for name, side in (("mic", scene.mic), ("reference", scene.reference))
        )
        cancellation = AlignedCancellation(mic, reference, {**self.canceller_options, **overrides}, tap)
        return np.concatenate(list(cancellation.blocks()))[:, 0], stats

    def _run_stream(self, overrides: Mapping[str, Any]) -> tuple[np.ndarray, list[Stats]]:
        mic, reference, sample_rate = self.scene.mic, self.scene.reference, self.scene.sample_rate
        options = {"reference_channels": reference[0].size, **self.canceller_options, **overrides}
        canceller = EchoCanceller(sample_rate, **options)
        latency = canceller.latency_samples
        outputs, stats = _in_calls(canceller, mic, reference, round(CALL_S * sample_rate))
        output = outputs.clean
        if latency:
            # Mirrored, since a sudden silence would be a change of the echo path.
            end = canceller.process(mic[: -latency - 1 : -1], reference[: -latency - 1 : -1])
            output = np.concatenate([output, end])
        return output[latency:], stats


def _in_calls(
    canceller: EchoCanceller, mic: np.ndarray, reference: np.ndarray, call_frames: int
) -> tuple[Outputs, list[Stats]]:
    pieces, stats = [], []
    for start in range(0, len(mic), call_frames):
        call = slice(start, start + call_frames)
        pieces.append(canceller.process_all(mic[call], reference[call]))
        stats.append(canceller.stats)
    return joined(pieces), stats
