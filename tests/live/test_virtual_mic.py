"""The virtual microphone's lag and buffers, on both servers."""

import json
import os
import re
import signal
import time

import numpy as np
import pytest

from echocfb.live.buffering import FIRST_FEED_S, LARGEST_FEED_S, Growth
from echocfb.live.counters import Dropouts
from echocfb.live.pipe_source import PipeFeed, is_fed
from tools.lag import MAX_MEDIAN_MS, measure_lags_ms

ATTEMPTS = 4  # a stall of the machine rightly makes the buffer grow
STOPPING_FEED = """
from echocfb.live.streams import Streams
from echocfb.cli.main import main
start = Streams.start
Streams.start = lambda streams: (start(streams), streams.opened[-1].portaudio.abort())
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


def test_the_lag_is_short_with_default_flags(open_lab, server):
    lab, attempts_ms = open_lab(server), []
    for _ in range(ATTEMPTS):
        run = start(lab)
        attempts_ms.append(measure_lags_ms(lab.room, 5))
        stop(lab, run)
        if 20 < np.median(attempts_ms[-1]) < MAX_MEDIAN_MS:
            return
    pytest.fail(f"the lags are {attempts_ms} ms")


def feed_buffer_bytes(room):
    """Zero while the feed is being opened, when it may be listed with no buffer yet."""
    listed = room.pactl("list", "sink-inputs").split("Sink Input #")
    feeds = "".join(entry for entry in listed if "-virtual-mic" in entry)
    return max(map(int, re.findall(r'pulse.attr.tlength = "(\d+)"', feeds)), default=0)


def test_stalls_make_the_buffer_grow_and_the_microphone_goes_on(open_lab):
    lab = open_lab("pipewire")
    run = start(lab)
    lab.wait_for(lambda: feed_buffer_bytes(lab.room))
    first_bytes = feed_buffer_bytes(lab.room)

    def has_grown_after_a_stall():
        run.send_signal(signal.SIGSTOP)
        time.sleep(0.08)
        run.send_signal(signal.SIGCONT)
        time.sleep(0.4)
        return feed_buffer_bytes(lab.room) > first_bytes

    lab.wait_for(has_grown_after_a_stall)
    lab.wait_for(lambda: comes_through(lab.room))
    assert stop(lab, run)["dropouts"] > 0


def test_a_feed_that_stops_is_opened_again(open_lab):
    lab = open_lab("pipewire")
    run = lab.python("-c", STOPPING_FEED, "live", "--virtual-mic", "-o", "out.wav", "--json")
    lab.wait_for_audio(run, "out.wav")
    lab.wait_for(lambda: comes_through(lab.room))
    assert stop(lab, run)["dropouts"] > 0


def test_a_removed_virtual_microphone_ends_the_run(open_lab, server):
    lab = open_lab(server)
    run = start(lab)
    modules = lab.room.pactl("list", "short", "modules").splitlines()
    lab.room.pactl("unload-module", next(line for line in modules if "=echocfb_mic" in line).split()[0])
    assert "'echocfb_mic' has gone" in lab.finish(run, 69)[1][-1]


def test_a_server_that_cannot_reach_our_pipe_gets_a_sink(lab):
    temporary = lab.folder / 'no "pipe" here'  # a name that the server cannot parse
    temporary.mkdir()
    lab.room.environment["TMPDIR"] = str(temporary)
    start(lab)
    assert "echocfb_feed" in lab.room.pactl("list", "short", "sinks")
    lab.wait_for(lambda: comes_through(lab.room))


def test_the_buffer_grows_once_for_each_stall_and_only_then():
    dropouts, sizes_s = Dropouts(), []
    growth = Growth(dropouts, sizes_s.append, has_stopped=lambda: False)
    for tick in range(2000):
        if tick >= 200 and tick % 100 < 3:
            dropouts.note(tick / 20)
        growth.check(tick / 20)
        if tick in (199, 299):
            assert len(sizes_s) == (tick == 299)
    assert sizes_s[0] > FIRST_FEED_S and sizes_s[-1] == LARGEST_FEED_S and min(np.diff(sizes_s)) > 0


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
