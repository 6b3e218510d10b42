"""The virtual microphone's lag and buffers, on both servers."""

import json
import os
import select
import signal
import statistics
import subprocess
import time
from contextlib import closing

import numpy as np
import pytest

from echocfb.limits import MAX_MIC_CHANNELS
from echocfb.live.counters import Dropouts
from echocfb.live.devices.buffering import Buffering
from echocfb.live.pulse import pactl
from echocfb.live.pulse.offered_mic import OfferedMic
from echocfb.live.pulse.pipe_source import PipeFeed, is_fed
from tools.lag import MAX_MEDIAN_MS, measure_lags_ms
from tools.timing.stalls import repeat_if_stalled

WITHOUT_LIBPULSE = """
import ctypes
from echocfb.cli.main import main
load = ctypes.PyDLL
ctypes.PyDLL = lambda name, *rest: load(name.replace("libpulse", "libabsent"), *rest)
main()
"""


def comes_through(room):
    return np.isfinite(measure_lags_ms(room, 1)).any()


def start(lab, flags=""):
    (lab.folder / "out.wav").unlink(missing_ok=True)
    run = lab.live(f"--virtual-mic -o out.wav --json {flags}")
    lab.wait_for_audio(run, "out.wav")
    return run


def stop(lab, run):
    run.terminate()
    return json.loads(lab.finish(run, 143)[0])


def unload(lab, marker):
    modules = lab.room.pactl("list", "short", "modules").splitlines()
    lab.room.pactl("unload-module", next(line for line in modules if marker in line).split()[0])


def usual_delivery_frames(room):
    """How much the virtual microphone hands over at a time to a program that asks for 128 frames."""
    layout = ["--format=u8", "--channels=1", "--rate=48000", "--latency=128"]
    call = room.start(["parec", "--device=echocfb_mic", *layout], stdout=subprocess.PIPE)
    sizes = []
    while len(sizes) < 100 and select.select([call.stdout], [], [], 30)[0]:
        time.sleep(0.002)  # for the rest of the cycle's blocks
        sizes.append(len(call.stdout.read1(1 << 16)))
    return statistics.mode(sizes)


def test_the_lag_is_short_with_default_flags(open_lab, server):
    lab = open_lab(server)

    def check():  # a stall of the machine rightly makes the jitter buffer grow
        run = start(lab)
        lags_ms = measure_lags_ms(lab.room, 5)
        stop(lab, run)
        assert 20 < np.median(lags_ms) < MAX_MEDIAN_MS

    repeat_if_stalled(check)


def test_after_a_stall_the_microphone_goes_on_and_soon_catches_up(open_lab):
    lab = open_lab("pipewire")
    run = start(lab)
    run.send_signal(signal.SIGSTOP)
    time.sleep(0.8)
    run.send_signal(signal.SIGCONT)
    time.sleep(2)

    def check():
        assert np.median(measure_lags_ms(lab.room, 3, matched_frames=480)) < 400

    repeat_if_stalled(check)
    assert stop(lab, run)["dropouts"] > 0


@pytest.mark.parametrize(
    "server, flags",
    [
        ("pipewire", "--rate 16000 --block-ms 40"),
        ("pipewire", "--mic air.monitor --mic-channel 1 --mic-channel 2"),
        ("pulseaudio", "--mic air.monitor --mic-channel 1 --mic-channel 2 --mic-channel 1"),
    ],
)
def test_the_sink_is_fed_in_other_layouts(open_lab, server, flags):
    lab = open_lab(server)
    start(lab, flags)
    lab.wait_for(lambda: comes_through(lab.room))


def heard_levels(lab, mic, levels, channels, *flags):
    """What a listener with so many channels hears, while each of the microphone's is at a steady level."""
    layout = ["--format=float32le", "--rate=48000", f"--channels={channels}", "--latency-msec=20", *flags]
    with open(lab.folder / "heard.raw", "wb") as raw:
        listener = lab.room.start(["parec", "--device=echocfb_mic", *layout], stdout=raw)

    def sounding_frames():
        heard = lab.recorded("heard.raw")
        frames = heard[: len(heard) // channels * channels].reshape(-1, channels)
        return frames[frames.any(axis=1)]

    def is_heard():
        assert lab.room.server.poll() is None, "the server has crashed"
        mic.write(np.tile(levels, (2400, 1)), time.perf_counter())
        return len(sounding_frames()) > 2400

    lab.wait_for(is_heard)
    listener.kill()
    return np.median(sounding_frames(), axis=0)


def test_every_count_of_channels_arrives_whole_and_in_order(open_lab, server, monkeypatch):
    lab = open_lab(server)
    for name, value in lab.room.environment.items():
        monkeypatch.setenv(name, value)
    for channels in range(1, MAX_MIC_CHANNELS + 1):
        levels = np.arange(1, channels + 1, dtype=np.float32) / 32
        with closing(OfferedMic(48000, channels, Buffering(0.01, 0.06, None), Dropouts())) as mic:
            [source] = (source for source in pactl.listing("sources") if source["Name"] == "echocfb_mic")
            heard = heard_levels(lab, mic, levels, channels, f"--channel-map={source['Channel Map']}")
            assert heard == pytest.approx(levels, abs=1e-3)
            if channels == 3:  # call programs record one or two
                assert heard_levels(lab, mic, levels, 1).all() and heard_levels(lab, mic, levels, 2).all()


@pytest.mark.parametrize("flags, cycle_frames", [("", 512), ("--block-ms 22", 1024)])
def test_a_call_programs_small_blocks_do_not_shorten_the_sinks_cycle(open_lab, flags, cycle_frames):
    lab = open_lab("pipewire")
    start(lab, flags)
    assert usual_delivery_frames(lab.room) == cycle_frames


def test_a_removed_sink_ends_the_run_before_the_loudspeakers_play_the_microphone(open_lab):
    lab = open_lab("pipewire")
    lab.scene(20, near_talk=[(0, 20)])
    lab.room.play(lab.folder / "near.wav", "air")
    lab.record("played.raw", "speaker.monitor", 16000)
    run = start(lab)
    unload(lab, "sink_name=echocfb_feed")
    assert "The virtual-mic device" in lab.finish(run, 69)[1][-1]
    time.sleep(0.3)
    played = lab.recorded("played.raw")
    assert len(played) and not played.any()


def test_a_missing_libpulse_is_named_and_leaves_no_device(open_lab):
    lab = open_lab("pipewire")
    _, lines = lab.finish(lab.python("-c", WITHOUT_LIBPULSE, "live", "--virtual-mic"), 1)
    assert "libpulse cannot be loaded" in lines[-1]
    assert "echocfb" not in lab.room.pactl("list", "short", "modules")


def test_a_removed_virtual_microphone_ends_the_run(open_lab, server):
    lab = open_lab(server)
    run = start(lab)
    unload(lab, "source_name=echocfb_mic")
    assert "'echocfb_mic' has gone" in lab.finish(run, 69)[1][-1]


def test_a_server_that_cannot_reach_our_pipe_gets_a_sink(lab):
    temporary = lab.folder / 'no "pipe" here'  # a name that the server cannot parse
    temporary.mkdir()
    lab.room.environment["TMPDIR"] = str(temporary)
    start(lab)
    assert "echocfb_feed" in lab.room.pactl("list", "short", "sinks")
    lab.wait_for(lambda: comes_through(lab.room))


@pytest.mark.parametrize("unread_blocks, first_heard", [(10, 1), (1000, 1000)])
def test_the_pipe_keeps_audio_through_a_stall_but_not_for_a_later_listener(
    tmp_path, unread_blocks, first_heard
):
    path = tmp_path / "mic"
    os.mkfifo(path)
    assert not is_fed(path)
    feed = PipeFeed(path)
    assert is_fed(path)
    with open(path, "rb", buffering=0) as server:
        for number in range(unread_blocks + 1):
            feed.write(np.full((240, 2), number, np.float32), number / 200)
            if number == 0:
                server.read(1 << 20)
        heard = np.frombuffer(server.read(1 << 20), "<f4")
    feed.close()
    assert np.array_equal(heard, np.repeat(np.arange(first_heard, unread_blocks + 1), 480))
