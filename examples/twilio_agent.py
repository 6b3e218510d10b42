"""A telephone agent that stops talking when the caller talks, and not when its own echo comes back.

pip install ".[pipecat]" fastapi uvicorn
python examples/twilio_agent.py samples/voices/voice1.ogg

Have Twilio stream a call to it: <Response><Connect><Stream url="wss://YOUR-HOST/call"/></Connect></Response>.
It needs no keys, as it only plays a recording, again after each turn of the caller's. Put a recogniser, a
language model and a synthesiser where `Announcer` is.
"""

import sys

import soundfile
import uvicorn
from fastapi import FastAPI, WebSocket
from pipecat.frames.frames import (
    Frame,
    StartFrame,
    TTSAudioRawFrame,
    VADUserStartedSpeakingFrame,
    VADUserStoppedSpeakingFrame,
)
from pipecat.pipeline.pipeline import Pipeline
from pipecat.pipeline.worker import PipelineParams, PipelineWorker
from pipecat.processors.audio.vad_processor import VADProcessor
from pipecat.processors.frame_processor import FrameDirection, FrameProcessor
from pipecat.serializers.twilio import TwilioFrameSerializer
from pipecat.transports.websocket.fastapi import FastAPIWebsocketParams, FastAPIWebsocketTransport
from pipecat.workers.runner import WorkerRunner

from echocfb.integrations.pipecat import EchoFilter

app = FastAPI()


class Announcer(FrameProcessor):
    def __init__(self, path: str) -> None:
        super().__init__()
        samples, self._sample_rate = soundfile.read(path, dtype="int16", always_2d=True)
        self._audio = samples[:, 0].tobytes()

    async def process_frame(self, frame: Frame, direction: FrameDirection) -> None:
        await super().process_frame(frame, direction)
        await self.push_frame(frame, direction)
        if isinstance(frame, VADUserStartedSpeakingFrame):
            await self.broadcast_interruption()
        elif isinstance(frame, StartFrame | VADUserStoppedSpeakingFrame):
            await self.push_frame(TTSAudioRawFrame(self._audio, self._sample_rate, 1))


@app.websocket("/call")
async def answer(websocket: WebSocket) -> None:
    await websocket.accept()
    while (message := await websocket.receive_json())["event"] != "start":
        pass
    # Hanging up through Twilio's API would need the account's credentials.
    no_hang_up = TwilioFrameSerializer.InputParams(auto_hang_up=False)
    serializer = TwilioFrameSerializer(message["start"]["streamSid"], params=no_hang_up)

    echo_filter = EchoFilter()  # one for each call
    transport = FastAPIWebsocketTransport(
        websocket,
        FastAPIWebsocketParams(
            audio_in_enabled=True, audio_out_enabled=True, serializer=serializer, audio_in_filter=echo_filter
        ),
    )
    detector = VADProcessor(vad_analyzer=echo_filter.vad_analyzer())
    pipeline = Pipeline(
        [transport.input(), detector, Announcer(sys.argv[1]), transport.output(), echo_filter.reference_tap()]
    )

    rates = PipelineParams(audio_in_sample_rate=8000, audio_out_sample_rate=8000)
    worker, runner = (
        PipelineWorker(pipeline, params=rates, enable_rtvi=False),
        WorkerRunner(handle_sigint=False),
    )

    async def hang_up(*_: object) -> None:
        await worker.cancel()

    transport.add_event_handler("on_client_disconnected", hang_up)
    await runner.add_workers(worker)
    await runner.run()


if __name__ == "__main__":
    uvicorn.run(app, host="127.0.0.1", port=8765)
