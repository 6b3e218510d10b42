"""The streaming API."""

import pickle
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from echocfb.combination.rules import Supervisor, VariableStep
from echocfb.compiled.store import source_digest
from echocfb.core.stream import BlockStream, Core, SampleStream, process_blocks, process_samples
from echocfb.dsp.framing import Framing
from echocfb.engine.block_engine import BlockEngine
from echocfb.engine.buffers import CAPACITY_FRAMES, LONG_CALL_FRAMES, Buffers, shaped_like
from echocfb.engine.control.delay import warn_of_step
from echocfb.engine.models.echo_models import lead_samples, partitions_of
from echocfb.engine.reference_analysis import SharedAnalyses
from echocfb.engine.restart import forget_sound
from echocfb.engine.sample_engine import SampleEngine
from echocfb.engine.view import BlockView, SampleView
from echocfb.errors import EchoCfbError
from echocfb.limits import MAX_DELAY_MS
from echocfb.outputs import Outputs
from echocfb.pcm import AnyAudio, Audio, as_frames, in_form_of
from echocfb.settings import FIRST_TAIL_MS, Settings
from echocfb.stats import Stats


class EchoCanceller:
    """Removes the loudspeaker's echo from a microphone stream.

    The constructor compiles or loads the kernels, so `process` never does. One thread at a time may
    call `process`. A canceller can be pickled in mid-stream, for the same version of echocfb. The pickle
    holds audio: about the last half second of the raw microphone, plus `mic_delay_ms`, and the reference.

    Args:
        sample_rate: Of both signals, from 8,000 to 48,000 Hz.
        mic_channels: Each is cancelled on its own.
        reference_channels: Each loudspeaker gets its own echo path.
        tail_ms: How much of the room's response the filters model. By default 256 ms, lengthened if
            the room needs it.
        delay_ms: Fixes the delay from reference to echo. By default it is found and followed.
        mic_delay_ms: Holds the microphone back, for a reference that comes up to this long after its echo.
            It adds to `latency_samples`. `delay_ms`, here and in `stats`, does not include it.
        suppress: False gives the linear output, without the residual echo suppressor.
        strength: Of the suppressor, from 0 (spare the voice) to 1 (remove the echo).
        denoise: Also remove background noise, with or without playback.
        components: The adaptive filters to combine.
        topology: How they share their coefficients.
        supervisor: The rule that mixes them, or its name. By default, normalized convex.
        steps: Each filter's step size, fastest first; for `kalman`, its process noise.
        cycle_samples: Between two feedbacks or handovers; `kalman` rounds it up to whole blocks.

    Raises:
        EchoCfbError: If a setting is out of range.
    """

    def __init__(
        self,
        sample_rate: int,
        *,
        mic_channels: int = 1,
        reference_channels: int = 1,
        tail_ms: float | None = None,
        delay_ms: float | None = None,
        mic_delay_ms: float = 0.0,
        suppress: bool = True,
        strength: float = 0.5,
        denoise: bool = False,
        components: Literal["kalman", "nlms", "lms"] = "kalman",
        topology: Literal["feedback", "independent", "leakage", "handover"] = "feedback",
        supervisor: Supervisor | VariableStep | str | None = None,
        steps: Sequence[float] | float | None = None,
        cycle_samples: int | None = None,
    ) -> None:
        self._settings = Settings(
            sample_rate=sample_rate,
            mic_channels=mic_channels,
            reference_channels=reference_channels,
            tail_ms=tail_ms,
            delay_ms=delay_ms,
            mic_delay_ms=mic_delay_ms,
            suppress=suppress,
            strength=strength,
            denoise=denoise,
            components=components,
            topology=topology,
            supervisor=supervisor,
            steps=steps,
            cycle_samples=cycle_samples,
        )
        self._engines: list[BlockEngine | SampleEngine] = []
        self._start_stream()
        self._connect_kernel()

    def _start_stream(self) -> None:
        settings = self._settings.behind_mic_delay()
        engine_class = BlockEngine if settings.components == "kalman" else SampleEngine
        shared = SharedAnalyses(settings)
        # In place, since views hold the list.
        self._engines[:] = [engine_class(settings, shared) for _ in range(self.mic_channels)]
        self._core = Core(self._settings, self._engines[0])

    def _connect_kernel(self) -> None:
        buffers = self._buffers = Buffers(self.mic_channels, self.reference_channels)
        self._prepared_form: object = ()
        self._prepared: tuple[np.ndarray, np.ndarray, Callable[[], None], Callable[[], np.ndarray]]
        process: Any = process_blocks if self._settings.components == "kalman" else process_samples
        stream_class = BlockStream if process is process_blocks else SampleStream
        stream = stream_class(buffers=buffers, core=self._core, engines=list(self._engines))
        self._process_short = process.bind(stream, releases_gil=False)
        self._process_long = process.bind(stream, releases_gil=True)

    @property
    def sample_rate(self) -> int:
        return self._settings.sample_rate

    @property
    def mic_channels(self) -> int:
        return self._settings.mic_channels

    @property
    def reference_channels(self) -> int:
        return self._settings.reference_channels

    @property
    def latency_samples(self) -> int:
        """How far the output lags the microphone: at most 20 ms plus `mic_delay_ms`, and constant."""
        return self._engines[0].latency_samples + self._settings.mic_delay_samples

    @property
    def stats(self) -> Stats:
        return self._core.report.as_stats()

    def process(self, mic: Audio, reference: AnyAudio) -> Audio:
        """Return `mic` without the echo of `reference`, in the same form and `latency_samples` late.

        Each is a float32, float64 or int16 array of shape (frames,) or (frames, channels), or
        interleaved int16 bytes. They hold the same number of frames, which may be any: the output
        does not depend on how the stream is cut.
        """
        # A stream's calls are mostly alike, and checking one costs a fifth as much as cancelling it.
        if type(mic) is np.ndarray and type(reference) is np.ndarray:
            form = (mic.shape, mic.dtype, reference.shape, reference.dtype)
            if form != self._prepared_form and len(self._checked(mic, reference)[0]) <= CAPACITY_FRAMES:
                self._prepare_for(mic, reference)
                self._prepared_form = form
            if form == self._prepared_form:
                mic_view, reference_view, process, take_output = self._prepared
                mic_view[...], reference_view[...] = mic, reference
                process()
                return take_output()
        return self._in_pieces(mic, *self._checked(mic, reference), wants_all=False).clean

    def process_all(self, mic: Audio, reference: AnyAudio) -> Outputs[Audio]:
        """As `process`, with the linear output and the voice probability of the same pass."""
        return self._in_pieces(mic, *self._checked(mic, reference), wants_all=True)

    def _checked(self, mic: object, reference: object) -> tuple[np.ndarray, np.ndarray]:
        mic_frames = as_frames(mic, self._settings.mic_channels, "mic")
        reference_frames = as_frames(reference, self._settings.reference_channels, "reference")
        if len(reference_frames) != len(mic_frames):
            raise EchoCfbError(f"mic has {len(mic_frames)} frames but reference has {len(reference_frames)}")
        return mic_frames, reference_frames

    def _prepare_for(self, mic: np.ndarray, reference: np.ndarray) -> None:
        buffers = self._buffers
        buffers.frames, buffers.is_pushed, buffers.wants_all = len(mic), False, False
        buffers.mic_is_int16, buffers.reference_is_int16 = mic.dtype.kind == "i", reference.dtype.kind == "i"
        output = shaped_like(mic, buffers.output)
        self._prepared = (
            shaped_like(mic, buffers.mic),
            shaped_like(reference, buffers.reference),
            self._process_short if len(mic) < LONG_CALL_FRAMES else self._process_long,
            output.copy if mic.dtype == output.dtype else partial(output.astype, mic.dtype, "C"),
        )

    def _in_pieces(
        self, model: Audio, mic: np.ndarray, reference: np.ndarray | None, *, wants_all: bool
    ) -> Outputs[Audio]:
        """Any call. With no reference it takes the queue's. Only `clean` is right unless it wants all."""
        buffers, self._prepared_form = self._buffers, ()
        buffers.is_pushed, buffers.wants_all = reference is None, wants_all
        buffers.mic_is_int16 = mic.dtype.kind == "i"
        buffers.reference_is_int16 = reference is not None and reference.dtype.kind == "i"
        results = [(buffers.output, np.empty(mic.shape, mic.dtype))]
        if wants_all:
            results.append((buffers.linear, np.empty(mic.shape, mic.dtype)))
            results.append((buffers.voice_probability, np.empty(mic.shape, np.float32)))
        for start in range(0, max(len(mic), 1), CAPACITY_FRAMES):  # An empty call carries out an order.
            stop = min(start + CAPACITY_FRAMES, len(mic))
            count = buffers.frames = stop - start
            buffers.later_frames = len(mic) - stop
            buffers.mic[:, :count] = mic[start:stop].T
            if reference is not None:
                buffers.reference[:, :count] = reference[start:stop].T
            (self._process_short if count < LONG_CALL_FRAMES else self._process_long)()
            for buffer, result in results:
                result[start:stop] = buffer[:, :count].T
        clean = in_form_of(model, results[0][1])
        if not wants_all:
            return Outputs(clean, clean, None)
        is_flat = model.ndim == 1 if isinstance(model, np.ndarray) else self.mic_channels == 1
        probability = results[2][1][:, 0] if is_flat else results[2][1]
        return Outputs(
            clean, in_form_of(model, results[1][1]), probability if self._settings.suppress else None
        )

    def expect_delay_change(self) -> None:
        """Say that the delay may just have jumped, as after a dropout, so that it is found sooner."""
        for engine in self._engines:
            warn_of_step(engine.controller)

    def reset(self) -> None:
        """Forget the stream and all that was learned from it."""
        self._start_stream()
        self._connect_kernel()

    def __getstate__(self) -> tuple[str, bytes]:
        return source_digest(), pickle.dumps((self._settings, self._engines, self._core))

    def __setstate__(self, state: tuple[str, bytes]) -> None:
        # Kernels check no bounds, so they must never meet the state of other kernels.
        if state[0] != source_digest():
            raise EchoCfbError("this canceller was pickled by another version of echocfb; make a new one")
        self._settings, self._engines, self._core = pickle.loads(state[1])
        self._connect_kernel()


def view_of(canceller: EchoCanceller) -> BlockView | SampleView:
    view_class = BlockView if canceller._settings.components == "kalman" else SampleView
    return view_class(canceller._engines, canceller._settings)


def tell_verdict(canceller: EchoCanceller, verdict: int | None) -> None:
    """Give the judge's verdict on a peak that does not have the reference first, from having looked ahead."""
    for engine in canceller._engines:
        engine.controller.knows_verdict = verdict is not None
        engine.controller.verdict = engine.controller.verdict if verdict is None else verdict


def stats_by_mic(canceller: EchoCanceller) -> list[Stats]:
    """What each microphone channel would report alone."""
    held_ms = 1000 * canceller._settings.mic_delay_samples / canceller.sample_rate
    all_stats = [engine.report.as_stats() for engine in canceller._engines]
    return [
        stats if stats.delay_ms is None else replace(stats, delay_ms=stats.delay_ms - held_ms)
        for stats in all_stats
    ]


def tell_of_voice(canceller: EchoCanceller, is_talking: bool) -> None:
    """While a local voice sounds that the reference may hold too, no other filters are tried."""
    for engine in canceller._engines:
        engine.controller.knows_of_voice = is_talking


def restart(canceller: EchoCanceller, delay_change_ms: float = 0.0) -> None:
    """Begin another stream with all that was learned, in which the echo comes `delay_change_ms` later.

    The output that was still on its way is dropped, and the next begins with `latency_samples` of silence.
    """
    if not abs(delay_change_ms) <= MAX_DELAY_MS:
        raise EchoCfbError(f"the delay can change by {MAX_DELAY_MS} ms at most, not {delay_change_ms!r}")
    forget_sound(canceller._core.mic_delay)
    for engine in canceller._engines:
        forget_sound(engine)
        engine.controller.known_step_samples += delay_change_ms * canceller.sample_rate / 1000


def filter_lead_ms(sample_rate: int, components: str = "kalman", tail_ms: float | None = None) -> float:
    """How long before a given `delay_ms` the filters start, if it leaves them the room."""
    if components != "kalman":
        return 0.0
    framing = Framing(sample_rate)
    partitions = partitions_of(framing, tail_ms or FIRST_TAIL_MS)
    return 1000 * lead_samples(framing.block_samples, partitions) / sample_rate


def kernel_of(canceller: EchoCanceller) -> tuple[Any, Any]:
    """The precompiled function that `process` calls, and the state that it passes."""
    return canceller._process_short.precompiled, canceller._process_short.state
