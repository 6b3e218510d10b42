"""The documented pipeline on pipecat's local and websocket transports."""

import asyncio
import os
import pickle
import socket
import sys
import tempfile
import time
from contextlib import asynccontextmanager, contextmanager, suppress
from pathlib import Path

import numpy as np
import soundfile
import websockets
from call import BARGE_IN_S, SENTENCE_S, VOICE_RATE, Room, Take, barge_in, floats, pcm, sentences
from loguru import logger
from pipecat.frames.frames import InputAudioRawFrame, InterruptionFrame, OutputAudioRawFrame, TTSAudioRawFrame
from pipecat.pipeline.pipeline import Pipeline
from pipecat.pipeline.worker import PipelineParams, PipelineWorker
from pipecat.processors.frame_processor import FrameProcessor
from pipecat.serializers.protobuf import ProtobufFrameSerializer
from pipecat.transports.websocket import server
from pipecat.workers.runner import WorkerRunner
from virtual_clock import run_on_virtual_clock

from echocfb.dsp.rate_converter import RateConverter
from echocfb.integrations.pipecat import EchoFilter
from tools.servers.pulse_room import pulse_room

logger.remove()
logger.add(sys.stderr, level="ERROR")

RATE, TICK_S = 16000, 0.02
NETWORK_S = 0.12
JITTER_S = 0.05  # of the microphone's packets
CLIENT_BUFFER_TICKS = 2


class RecordingFilter(EchoFilter):
    def __init__(self, take):
        super().__init__()
        self.take = take

    async def filter(self, audio):
        self.take.mic += audio
        return await super().filter(audio)


class Bot(FrameProcessor):
    def __init__(self, take):
        super().__init__()
        self.take = take

    async def process_frame(self, frame, direction):
        await super().process_frame(frame, direction)
        if isinstance(frame, InputAudioRawFrame):
            self.take.heard += frame.audio
        else:
            await self.push_frame(frame, direction)


@contextmanager
def collecting_warnings(warnings):
    sink = logger.add(lambda line: warnings.append(line.record["message"]), level="WARNING", filter="echocfb")
    try:
        yield warnings
    finally:
        logger.remove(sink)


@asynccontextmanager
async def running_bot(transport, echo_filter, rates=(RATE, VOICE_RATE), processors=None, settles=True):
    """Gives the worker, once it runs and, if it `settles`, half a second has been heard."""
    middle = [*(processors or ()), Bot(echo_filter.take)]
    parts = [transport.input(), *middle, transport.output(), echo_filter.reference_tap()]
    with collecting_warnings(echo_filter.take.warnings):
        async with running(parts, rates) as (worker, task):
            while echo_filter.stats is None or (settles and len(echo_filter.take.heard) < rates[0]):
                assert not task.done()
                await asyncio.sleep(0.05)
            await asyncio.sleep(0 if settles else 0.1)
            yield worker
    assert echo_filter.stats is None


@asynccontextmanager
async def running(processors, rates):
    params = PipelineParams(audio_in_sample_rate=rates[0], audio_out_sample_rate=rates[1])
    worker = PipelineWorker(Pipeline(processors), params=params, enable_rtvi=False)
    runner = WorkerRunner(handle_sigint=False)
    await runner.add_workers(worker)
    task = asyncio.create_task(runner.run())
    yield worker, task
    await worker.cancel()
    await task


async def converse(transport, echo_filter, seed, talk, before_closing=lambda take: None):
    take = echo_filter.take
    speech = [TTSAudioRawFrame(pcm(part), VOICE_RATE, 1) for part in sentences(seed, 4)]
    async with running_bot(transport, echo_filter) as worker:
        await worker.queue_frame(speech[0])
        await take.only_echo("first", SENTENCE_S + 0.6)
        await worker.queue_frame(speech[1])
        await take.only_echo("before the caller", 1.2)
        await talk()
        await asyncio.sleep(0.6)
        await worker.queue_frame(InterruptionFrame())
        await asyncio.sleep(BARGE_IN_S)
        await worker.queue_frame(speech[2])
        await asyncio.sleep(0)
        cut = asyncio.create_task(take.only_echo("cut short", 1.9))
        await asyncio.sleep(1.5)
        await worker.queue_frame(InterruptionFrame())
        await cut
        await worker.queue_frame(speech[3])
        await take.only_echo("last", SENTENCE_S + 0.3)
        await asyncio.sleep(0.1)
        before_closing(take)
    return take


async def local_call(seed):
    """Needs the environment of a `PulseRoom` from the start of the process."""
    from pipecat.transports.local.audio import LocalAudioTransport, LocalAudioTransportParams

    echo_filter = RecordingFilter(Take(RATE, barge_in(seed, RATE)))
    soundfile.write("caller.wav", echo_filter.take.voice, RATE)
    params = LocalAudioTransportParams(
        audio_in_enabled=True, audio_out_enabled=True, audio_in_filter=echo_filter
    )

    async def talk():
        await asyncio.to_thread(
            os.posix_spawnp, "paplay", ["paplay", "--device=air", "caller.wav"], os.environ
        )

    def save_and_exit(take):
        Path("take.pickle").write_bytes(pickle.dumps(take))
        os._exit(0)  # pipecat may close its stream in the middle of a write, and libpulse then aborts

    await converse(LocalAudioTransport(params), echo_filter, seed, talk, save_and_exit)


async def websocket_call(seed, drops, change_output, **more_params):
    echo_filter, room = RecordingFilter(Take(RATE, barge_in(seed, RATE))), Room(seed, RATE, NETWORK_S)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    prefix = "SingleClient" if hasattr(server, "SingleClientWebsocketServerParams") else ""  # since 1.4
    params = getattr(server, f"{prefix}WebsocketServerParams")(
        audio_in_enabled=True,
        audio_out_enabled=True,
        audio_in_filter=echo_filter,
        serializer=ProtobufFrameSerializer(),
        **more_params,
    )
    transport = getattr(server, f"{prefix}WebsocketServerTransport")(params, "127.0.0.1", port)
    change_output(transport.output())
    clients = []
    transport.add_event_handler(
        "on_websocket_ready", lambda _: clients.append(asyncio.create_task(client(port, room, seed, drops)))
    )

    async def talk():
        room.talk(echo_filter.take.voice)

    return await converse(transport, echo_filter, seed, talk)


def only(result):
    """A serializer returns lists since pipecat 1.19."""
    return next(iter(result), None) if isinstance(result, list) else result


async def client(port, room, seed, drops):
    """A device with no canceller: it buffers a little, `drops` that on an interruption, sends unevenly."""
    serializer, converter = ProtobufFrameSerializer(), RateConverter(VOICE_RATE, RATE, 1)
    rng, tick_bytes = np.random.default_rng(seed), 2 * round(TICK_S * VOICE_RATE)
    queued = bytearray()

    async def receive():
        async for message in connection:
            frame = only(await serializer.deserialize(message))
            if isinstance(frame, InterruptionFrame) and drops:
                queued.clear()
            elif isinstance(frame, InputAudioRawFrame):
                queued.extend(bytes(0 if queued else CLIENT_BUFFER_TICKS * tick_bytes) + frame.audio)

    async with websockets.connect(f"ws://127.0.0.1:{port}", proxy=None) as connection:
        receiving, due_s, held, held_until_s = asyncio.create_task(receive()), time.monotonic(), [], 0.0
        while not receiving.done():
            await asyncio.sleep((due_s := due_s + TICK_S) - time.monotonic())
            played = floats(bytes(queued[:tick_bytes]).ljust(tick_bytes, b"\0"))
            del queued[:tick_bytes]
            held.append(pcm(room.hear(converter.convert(np.float32(played)[:, None])[:, 0])))
            if due_s >= held_until_s:
                held_until_s = due_s + rng.uniform(0, JITTER_S + TICK_S)
                for audio in held:
                    with suppress(websockets.ConnectionClosed):
                        packet = await serializer.serialize(OutputAudioRawFrame(audio, RATE, 1))
                        await connection.send(only(packet))
                held.clear()


def local_take(seed):
    with pulse_room(seed) as room, tempfile.TemporaryDirectory() as folder:
        room.environment["PYTHONPATH"] = str(Path(__file__).parents[2])
        assert room.start([sys.executable, __file__, str(seed)], cwd=folder).wait(150) == 0
        return pickle.loads(Path(folder, "take.pickle").read_bytes())


def websocket_take(seed, drops=True, change_output=lambda output: None, **more_params):
    return run_on_virtual_clock(websocket_call(seed, drops, change_output, **more_params))


if __name__ == "__main__":
    asyncio.run(local_call(int(sys.argv[1])))
