"""The filter's voice probability as a pipecat `VADAnalyzer`."""

from pipecat.audio.vad.vad_analyzer import VADAnalyzer, VADParams, VADState

from echocfb.integrations.voice_record import WINDOW_S, VoiceRecord, VoiceWindows


class EchoVADAnalyzer(VADAnalyzer):
    def __init__(self, record: VoiceRecord, params: VADParams | None) -> None:
        super().__init__(params=params)
        self._windows = VoiceWindows(record)

    def num_frames_required(self) -> int:
        return round(WINDOW_S * self.sample_rate)

    async def analyze_audio(self, buffer: bytes) -> VADState:
        self._windows.add(bytes(buffer), len(buffer) // 2)  # pipecat's detectors take all audio for mono
        return await super().analyze_audio(buffer)

    def voice_confidence(self, buffer: bytes) -> float:
        window = self._windows.take(len(buffer) // 2)
        return window[1] if window else 0.0
