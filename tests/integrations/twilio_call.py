"""pipecat's Twilio serializer and FastAPI transport, with a simulated telephone in the same process."""

import asyncio
import base64
import io
import json
import tempfile
import time
from contextlib import asynccontextmanager
from pathlib import Path

import numpy as np
import soundfile
import soxr
from call import SENTENCE_S, VOICE_RATE, Interruptions, Room, Take, barge_in, floats, pcm, sentences
from fastapi import WebSocket
from pipecat.audio.mixers.soundfile_mixer import SoundfileMixer
from pipecat.audio.vad.silero import SileroVADAnalyzer
from pipecat.frames.frames import (
    FilterEnableFrame,
    InterruptionFrame,
    TTSAudioRawFrame,
    VADUserStartedSpeakingFrame,
)
from pipecat.processors.audio.vad_processor import VADProcessor
from pipecat.processors.frame_processor import FrameProcessor
from pipecat.serializers.twilio import TwilioFrameSerializer
from pipecat.transports.websocket.fastapi import FastAPIWebsocketParams, FastAPIWebsocketTransport
from pipecat_call import RecordingFilter, running_bot
from virtual_clock import run_on_virtual_clock

LINE_RATE, TICK_S, TICK_BYTES = 8000, 0.02, 160
NETWORK_S, JITTER_S = 0.2, 0.03
NARROW_RATES, DEFAULT_RATES = (8000, 8000), (16000, 24000)  # in and out
BACKGROUND_DBFS = -40
ULAW = {"samplerate": LINE_RATE, "format": "RAW", "subtype": "ULAW"}


def to_ulaw(audio):
    soundfile.write(packet := io.BytesIO(), np.frombuffer(audio, "<i2"), **ULAW)
    return packet.getvalue()


def from_ulaw(packet):
    return soundfile.read(io.BytesIO(packet), dtype="int16", channels=1, **ULAW)[0].tobytes()


class Telephone:
    """Twilio's end of a media stream, as an ASGI server presents it, and a speakerphone behind it."""

    def __init__(self, seed, buffer_ticks=2):
        self.room, self._rng = Room(seed, LINE_RATE, NETWORK_S), np.random.default_rng(seed)
        self._buffer_ticks = buffer_ticks
        self._queued, self._to_app = bytearray(), asyncio.Queue()
        self.played, self.cleared_at_s = [], []
        self.scope = {"type": "websocket", "path": "/call", "headers": [], "query_string": b""}
        self.receive = self._to_app.get
        self._to_app.put_nowait({"type": "websocket.connect"})
        self._post({"event": "connected"})
        self._post({"event": "start", "start": {"streamSid": "stream"}})

    @property
    def now_s(self):
        return len(self.played) * TICK_S

    def _post(self, message):
        self._to_app.put_nowait({"type": "websocket.receive", "text": json.dumps(message)})

    async def send(self, event):
        message = json.loads(event.get("text", "{}"))
        if message.get("event") == "media":
            self._queued += bytes(0 if self._queued else 2 * self._buffer_ticks * TICK_BYTES)
            self._queued += from_ulaw(base64.b64decode(message["media"]["payload"]))
        elif message.get("event") == "clear":
            self.cleared_at_s.append(self.now_s)
            self._queued.clear()

    async def _run(self):
        due_s, held, held_until_s = time.monotonic(), [], 0.0
        while True:
            await asyncio.sleep((due_s := due_s + TICK_S) - time.monotonic())
            self.played.append(floats(bytes(self._queued[: 2 * TICK_BYTES]).ljust(2 * TICK_BYTES, b"\0")))
            del self._queued[: 2 * TICK_BYTES]
            held.append(to_ulaw(pcm(self.room.hear(self.played[-1]))))
            if due_s >= held_until_s:
                held_until_s = due_s + self._rng.uniform(0, JITTER_S + TICK_S)
                for packet in held:
                    self._post({"event": "media", "media": {"payload": base64.b64encode(packet).decode()}})
                held.clear()

    @asynccontextmanager
    async def connected(self):
        running = asyncio.create_task(self._run())
        yield
        assert running.cancel()
        self._to_app.put_nowait({"type": "websocket.disconnect", "code": 1000})


async def twilio_transport(telephone, echo_filter, mixer=None):
    websocket = WebSocket(telephone.scope, telephone.receive, telephone.send)
    await websocket.accept()
    never_call_twilio = TwilioFrameSerializer.InputParams(auto_hang_up=False)
    params = FastAPIWebsocketParams(
        audio_in_enabled=True,
        audio_out_enabled=True,
        audio_in_filter=echo_filter,
        audio_out_mixer=mixer,
        serializer=TwilioFrameSerializer("stream", params=never_call_twilio),
    )
    return FastAPIWebsocketTransport(websocket, params)


def background_mixer(seed, rate, folder):
    """The murmur of an office, for the agent to talk over."""
    murmur = sum(barge_in(seed + 100 + voice, rate, 6) for voice in range(4))
    path = Path(folder, "office.wav")
    soundfile.write(path, murmur * 10 ** (BACKGROUND_DBFS / 20) / murmur.std(), rate)
    return SoundfileMixer(sound_files={"office": str(path)}, default_sound="office", volume=1.0)


async def interrupted_call(seed, rates, mixer, **telephone_options):
    """Eight sentences, each cut short at a random moment. Then the caller talks into a ninth."""
    telephone, rng = Telephone(seed, **telephone_options), np.random.default_rng(seed)
    voice = barge_in(seed, LINE_RATE)
    echo_filter = RecordingFilter(take := Take(rates[0], soxr.resample(voice, LINE_RATE, rates[0])))
    *interrupted, last = (TTSAudioRawFrame(pcm(part), VOICE_RATE, 1) for part in sentences(seed, 9))
    transport = await twilio_transport(telephone, echo_filter, mixer)
    async with telephone.connected(), running_bot(transport, echo_filter, rates) as worker:
        for number, sentence in enumerate(interrupted, 1):
            await worker.queue_frame(sentence)
            spoken_s = rng.uniform(1.2, 1.8)
            scoring = asyncio.create_task(take.only_echo(f"sentence {number}", spoken_s + 0.5))
            await asyncio.sleep(spoken_s)
            await worker.queue_frame(InterruptionFrame())
            await scoring
        await worker.queue_frame(last)
        await asyncio.sleep(0.8)
        telephone.room.talk(voice)
        await asyncio.sleep(SENTENCE_S)
    assert len(telephone.cleared_at_s) == len(interrupted)
    return take


def twilio_take(seed, rates=NARROW_RATES, has_mixer=False, **telephone_options):
    with tempfile.TemporaryDirectory() as folder:
        mixer = background_mixer(seed, rates[1], folder) if has_mixer else None
        return run_on_virtual_clock(interrupted_call(seed, rates, mixer, **telephone_options))


class Listener(FrameProcessor):
    def __init__(self, interruptions):
        super().__init__()
        self._interruptions = interruptions

    async def process_frame(self, frame, direction):
        await super().process_frame(frame, direction)
        await self.push_frame(frame, direction)
        if isinstance(frame, VADUserStartedSpeakingFrame):
            self._interruptions.note()
            await self.broadcast_interruption()


def twilio_interruptions(seed, detector="echocfb", voice_db=0, rates=NARROW_RATES):
    """`detector` is "echocfb", "silero", or "silero alone" for a call with no filter."""

    async def call():
        telephone, interruptions = Telephone(seed), Interruptions()
        echo_filter = RecordingFilter(Take(rates[0], None))
        analyzer = echo_filter.vad_analyzer() if detector == "echocfb" else SileroVADAnalyzer()
        transport = await twilio_transport(telephone, echo_filter)
        await echo_filter.process_frame(FilterEnableFrame(detector != "silero alone"))
        listening = [VADProcessor(vad_analyzer=analyzer), Listener(interruptions)]
        async with telephone.connected(), running_bot(transport, echo_filter, rates, listening) as worker:

            async def say(sentence):
                await worker.queue_frame(TTSAudioRawFrame(pcm(sentence), VOICE_RATE, 1))

            await interruptions.script(seed, say, telephone.room, voice_db)
        return interruptions

    return run_on_virtual_clock(call())
