"""Moves audio from the callback's rings to files and to standard output."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np
import soundfile

from echocfb.errors import EchoCfbError
from echocfb.files.atomic import replacing
from echocfb.files.formats.sample_formats import encode
from echocfb.files.formats.sndfile_writer import write_with_sndfile
from echocfb.files.formats.wav_writer import WavWriter
from echocfb.files.formats.writer import CONTAINERS
from echocfb.files.paths import STANDARD_STREAM, STDOUT_DESCRIPTOR, is_stream, refuse_overwrite
from echocfb.live.clocks.ring import Ring
from echocfb.live.counters import Dropouts
from echocfb.live.ending import Ending, ExitCode
from echocfb.live.settings import Settings

RECORDED_NAMES = ("mic.wav", "reference.wav", "output.wav")
FILE_INTERVAL_S = 0.1
PIPE_INTERVAL_S = 0.005
PIPE_BACKLOG_S = 2.0  # a reader that is further behind has stalled, and wants the present when it wakes


@dataclass(frozen=True)
class Target:
    path: Path
    ring: Ring
    subtype: str
    may_replace: bool


def check_paths(settings: Settings) -> None:
    """Refuse what cannot work, before any file is replaced."""
    outputs = [str(settings.record / name) for name in RECORDED_NAMES] if settings.record else []
    if settings.output == STANDARD_STREAM:
        if sys.stdout is None or sys.stdout.isatty():
            raise EchoCfbError("refusing to write audio to a terminal: redirect standard output")
    elif settings.output and not is_stream(settings.output):
        path = Path(settings.output)
        if path.suffix.lower() not in CONTAINERS:
            raise EchoCfbError(f"cannot write {path}: the name must end in one of {', '.join(CONTAINERS)}")
        if not path.parent.is_dir() and path.parent != settings.record:
            raise EchoCfbError(f"cannot write {path}: there is no folder {path.parent}")
    refuse_overwrite([*outputs, *filter(None, [settings.output])], filter(None, [settings.play]))
    if not settings.force:
        for output in outputs:
            _refuse_earlier_recording(Path(output))
    if settings.play and settings.play != STANDARD_STREAM and not os.access(settings.play, os.R_OK):
        cause = "permission denied" if os.path.exists(settings.play) else "there is no such file"
        raise EchoCfbError(f"cannot read {settings.play}: {cause}")


def _refuse_earlier_recording(path: Path) -> None:
    """Even one of our own, since a live take cannot be made again."""
    if os.path.lexists(path):
        raise EchoCfbError(f"{path} exists; give --record another folder, or add --force to replace it")


class Writers:
    """Each `write_` method is the work of one thread, and returns soon after `no_more_audio`."""

    def __init__(self, sample_rate: int, ending: Ending, dropouts: Dropouts) -> None:
        self._sample_rate = sample_rate
        self._ending = ending
        self._dropouts = dropouts
        self._has_all_audio = False

    def no_more_audio(self) -> None:
        self._has_all_audio = True

    def write_files(self, targets: list[Target]) -> None:
        """All in step, so that a recording's files have the same length.

        They grow in place and are flushed: a live take cannot be repeated, so a part beats none.
        """
        if not any(all(target.ring.written for target in targets) for _ in self._rounds(PIPE_INTERVAL_S)):
            return  # the devices never started, so earlier files stay
        position = 0
        with ExitStack() as stack:
            stack.enter_context(self._ending_on_failure("the output"))
            self._replace_with_empty(targets)
            writes = []
            for target in targets:
                file = stack.enter_context(open(target.path, "wb"))
                writes.append(stack.enter_context(self._encoding(target, file)))
            for _ in self._rounds(FILE_INTERVAL_S):
                end = min(target.ring.written for target in targets)
                blocks = [target.ring.read(position, end - position) for target in targets]
                if any(target.ring.written - position > target.ring.capacity_frames for target in targets):
                    self._ending.end(
                        "the files cannot be written as fast as audio comes", ExitCode.WRITE_FAILED
                    )
                    return
                for write, block in zip(writes, blocks, strict=True):
                    write(block)
                position = end

    def write_standard_output(self, ring: Ring) -> None:
        position = 0
        with self._ending_on_failure("standard output"):
            for _ in self._rounds(PIPE_INTERVAL_S):
                end = ring.written
                if end - position > PIPE_BACKLOG_S * self._sample_rate:
                    self._dropouts.note(time.perf_counter())
                    position = end
                data = encode(ring.read(position, end - position), "PCM_16") if end > position else b""
                position = end
                while data:
                    data = data[os.write(STDOUT_DESCRIPTOR, data) :]

    def _rounds(self, interval_s: float) -> Iterator[None]:
        while not self._has_all_audio:
            yield
            time.sleep(interval_s)
        yield

    @contextmanager
    def _ending_on_failure(self, name: str) -> Iterator[None]:
        try:
            yield
        except BrokenPipeError:
            self._ending.end(f"the program that read {name} has closed the pipe", ExitCode.PIPE_CLOSED)
        except OSError as error:
            self._ending.end(
                f"cannot write {error.filename or name}: {error.strerror}", ExitCode.WRITE_FAILED
            )

    def _replace_with_empty(self, targets: list[Target]) -> None:
        """No earlier file goes until all the new ones have proved that they can be written."""
        for target in targets:
            target.path.parent.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            for target in targets:
                if not target.may_replace:
                    _refuse_earlier_recording(target.path)  # it may have come while the devices were opened
                if not is_stream(target.path):
                    with self._encoding(target, stack.enter_context(replacing(target.path))):
                        pass

    @contextmanager
    def _encoding(self, target: Target, file: IO[bytes]) -> Iterator[Callable[[np.ndarray], None]]:
        container, subtype = CONTAINERS.get(target.path.suffix.lower(), CONTAINERS[".wav"])
        layout = self._sample_rate, target.ring.channels
        with ExitStack() as stack:
            if container == "WAV":
                writer = WavWriter(file, *layout, target.subtype)
                stack.callback(writer.finish)
                append: Callable[[np.ndarray], None] = writer.write
            else:
                try:
                    encoder = write_with_sndfile(file, *layout, container, subtype or target.subtype)
                    append = stack.enter_context(encoder)
                except soundfile.LibsndfileError as error:
                    problem = f"that format cannot hold {layout[1]}-channel audio at {layout[0]} Hz; use .wav"
                    raise EchoCfbError(f"cannot write {target.path}: {problem}") from error

            def write(frames: np.ndarray) -> None:
                with self._ending_on_failure(str(target.path)):
                    append(frames)
                    file.flush()

            yield write
