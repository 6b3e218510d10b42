"""The files of a study: the true echo that it reads, and the log and plot that it writes."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from echocfb.errors import EchoCfbError

if TYPE_CHECKING:
    import numpy as np

    from echocfb.canceller import EchoCanceller
    from echocfb.files.aligned import Process, Tap, Watch
    from echocfb.study.log.log import Log

IMAGE_FORMATS = ("png", "svg", "pdf")
PLOTTED_FORECAST_S = 120  # Of the Kalman prediction, when only a plot is asked for.


@dataclass
class Study:
    """Cancel the files inside `with study.recording() as (tap, watch)`, then ask for the summary."""

    log: Path | None = None
    plot: Path | None = None
    echo: Path | None = None
    echo_path: Path | None = None
    _result: "Log" = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if self.echo and self.echo_path:
            raise EchoCfbError("give --echo or --echo-path, not both")
        if Path("-") in (*self.inputs, *self.outputs):
            raise EchoCfbError("--log, --plot, --echo and --echo-path take the names of files, not '-'")
        if self.plot and self.plot.suffix[1:].lower() not in IMAGE_FORMATS:
            raise EchoCfbError(f"cannot draw {self.plot}: the name must end in .{', .'.join(IMAGE_FORMATS)}")

    @property
    def inputs(self) -> list[Path]:
        return [path for path in (self.echo, self.echo_path) if path]

    @property
    def outputs(self) -> list[Path]:
        return [path for path in (self.log, self.plot) if path]

    @contextmanager
    def recording(self) -> Iterator[tuple["Tap", "Watch"]]:
        from echocfb.files.atomic import replacing
        from echocfb.files.formats.reader import open_audio
        from echocfb.study.log.lanes import Lanes
        from echocfb.study.log.log import make_log
        from echocfb.study.log.recorder import Recorder
        from echocfb.study.log.truth import EchoPath, RecordedEcho

        recorders: list[Recorder] = []
        lanes: list[Lanes] = []

        def tap(canceller: "EchoCanceller", shift_samples: Callable[[], int]) -> "Process":
            truth = (RecordedEcho if self.echo else EchoPath)(sources[0], canceller) if sources else None
            forecast_s = math.inf if self.log or truth else PLOTTED_FORECAST_S
            recorders.append(Recorder(canceller, shift_samples, truth, forecast_s))
            if self.plot:
                lanes.append(Lanes(canceller.sample_rate, canceller.latency_samples))
            return recorders[0].process

        def watch(mic: "np.ndarray", reference: "np.ndarray", output: "np.ndarray") -> None:
            recorders[0].replace_output(output)
            if lanes:
                lanes[0].add(mic, reference, output)

        # Everything is opened first, so that a wrong name does not cost a long run.
        with ExitStack() as stack:
            sources = [stack.enter_context(open_audio(path)) for path in self.inputs]
            files = {path: stack.enter_context(replacing(path)) for path in self.outputs}
            yield tap, watch
            self._result = make_log(recorders[0])
            if self.log:
                files[self.log].write(self._result.as_csv())
            if self.plot:
                from echocfb.study.log.plot import draw_recording

                lanes[0].finish(recorders[0].longest_delay_s())
                draw_recording(lanes[0], self._result, files[self.plot], self.plot.suffix[1:].lower())

    def summary(self) -> dict[str, Any]:
        return self._result.summary()

    def summary_lines(self) -> list[str]:
        return self._result.summary_lines()
