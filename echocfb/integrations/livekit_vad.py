"""The filter's voice probability as a LiveKit `VAD`."""

import math
from collections import deque
from dataclasses import dataclass, fields
from typing import Any

from livekit import rtc
from livekit.agents import vad

from echocfb.errors import EchoCfbError
from echocfb.integrations.voice_record import WINDOW_S, VoiceRecord, VoiceWindows


@dataclass(frozen=True, kw_only=True)
class VADOptions:
    """With the names and defaults of LiveKit's own detector. Durations are in seconds."""

    min_speech_duration: float = 0.05
    min_silence_duration: float = 0.25
    prefix_padding_duration: float = 0.5
    max_buffered_speech: float = 60.0
    activation_threshold: float = 0.5

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            if not 0 <= (value := getattr(self, name)) < math.inf:
                raise EchoCfbError(f"{name} must be a finite number from 0 up, not {value!r}")
        if not 0 < self.activation_threshold < 1:
            raise EchoCfbError(
                f"activation_threshold must be between 0 and 1, not {self.activation_threshold}"
            )


class EchoVAD(vad.VAD):
    def __init__(self, record: VoiceRecord, options: VADOptions) -> None:
        super().__init__(capabilities=vad.VADCapabilities(update_interval=WINDOW_S))
        self._record, self._options = record, options

    @property
    def provider(self) -> str:
        return "echocfb"

    @property
    def min_silence_duration(self) -> float:
        """LiveKit's turn detector checks it."""
        return self._options.min_silence_duration

    def stream(self) -> vad.VADStream:
        return _Stream(self, self._record, self._options)


class _Stream(vad.VADStream):
    def __init__(self, parent: EchoVAD, record: VoiceRecord, options: VADOptions) -> None:
        super().__init__(parent)
        self._record, self._options = record, options

    async def _main_task(self) -> None:
        layout = None
        async for frame in self._input_ch:
            if not isinstance(frame, rtc.AudioFrame):  # a flush
                layout = None
                continue
            if layout != (layout := (frame.sample_rate, frame.num_channels)):
                windows, turns = VoiceWindows(self._record), _Turns(self._options)
            windows.add(bytes(frame.data), frame.samples_per_channel)
            window_frames = round(WINDOW_S * frame.sample_rate)
            while window := windows.take(window_frames):
                audio, confidence = window
                for event in turns.follow(rtc.AudioFrame(audio, *layout, window_frames), confidence):
                    self._event_ch.send_nowait(event)


class _Turns:
    """Makes LiveKit's events. It counts in windows."""

    def __init__(self, options: VADOptions) -> None:
        self._options = options
        self._is_speaking = False
        self._speech: deque[rtc.AudioFrame] = deque()  # of this turn, and a little before it
        self._heard = self._changed_at = self._voiced = self._silent = 0

    def follow(self, window: rtc.AudioFrame, confidence: float) -> list[vad.VADEvent]:
        options, is_voice = self._options, confidence >= self._options.activation_threshold
        self._heard += 1
        self._voiced, self._silent = (self._voiced + 1, 0) if is_voice else (0, self._silent + 1)
        if len(self._speech) * WINDOW_S <= options.prefix_padding_duration + options.max_buffered_speech:
            self._speech.append(window)
        events = [
            self._event(vad.VADEventType.INFERENCE_DONE, window, frames=[window], probability=confidence)
        ]
        if not self._is_speaking and is_voice and self._voiced * WINDOW_S >= options.min_speech_duration:
            self._is_speaking, self._changed_at = True, self._heard - self._voiced
            events.append(self._event(vad.VADEventType.START_OF_SPEECH, window, frames=self._joined_speech()))
        elif self._is_speaking and not is_voice and self._silent * WINDOW_S >= options.min_silence_duration:
            spoken_s = (self._heard - self._silent - self._changed_at) * WINDOW_S
            self._is_speaking, self._changed_at = False, self._heard - self._silent
            events.append(self._event(vad.VADEventType.END_OF_SPEECH, window, frames=self._joined_speech()))
            events[-1].speech_duration = spoken_s
        if not self._is_speaking and not is_voice:
            while len(self._speech) * WINDOW_S > options.prefix_padding_duration:
                self._speech.popleft()
        return events

    def _joined_speech(self) -> list[rtc.AudioFrame]:
        return [rtc.combine_audio_frames(list(self._speech))]

    def _event(self, kind: vad.VADEventType, window: rtc.AudioFrame, **more: Any) -> vad.VADEvent:
        unchanged_s = (self._heard - self._changed_at) * WINDOW_S
        return vad.VADEvent(
            type=kind,
            samples_index=self._heard * window.samples_per_channel,
            timestamp=self._heard * WINDOW_S,
            speech_duration=unchanged_s if self._is_speaking else 0.0,
            silence_duration=0.0 if self._is_speaking else unchanged_s,
            speaking=self._is_speaking,
            raw_accumulated_speech=self._voiced * WINDOW_S,
            raw_accumulated_silence=self._silent * WINDOW_S,
            **more,
        )
