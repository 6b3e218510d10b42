"""Our streams stay on the right devices while the user changes the defaults."""

import time

import pytest

FORGETS_MOVES = """
from echocfb.cli.main import main
from echocfb.live.pulse import pactl
pactl, forgotten = pactl.pactl, iter([True] * 5)
pactl.pactl = lambda verb, *rest: "" if "move" in verb and next(forgotten, False) else pactl(verb, *rest)
main()
"""
MOVING_S = 0.5  # for the server to act on a new default


@pytest.mark.parametrize(
    "server, flags", [("pulseaudio", ""), ("pulseaudio", "--virtual-mic"), ("pipewire", "--virtual-mic")]
)
def test_the_reference_follows_the_systems_playback_but_never_to_our_own_sink(open_lab, server, flags):
    lab = open_lab(server)
    lab.room.pactl("load-module", "module-null-sink", "sink_name=headphones norewinds=1")
    lab.wait_for_audio(lab.live(f"{flags} -o out.wav"), "out.wav")
    assert lab.source_of("reference") == "speaker.monitor"
    lab.room.pactl("set-default-sink", "headphones")
    lab.wait_for(lambda: lab.source_of("reference") == "headphones.monitor")
    if server == "pipewire":  # PulseAudio gets a pipe, and no sink
        time.sleep(MOVING_S)
        lab.room.pactl("set-default-sink", "echocfb_feed")
        time.sleep(MOVING_S)
        lab.wait_for(lambda: lab.source_of("reference") == "headphones.monitor")
    assert lab.source_of("microphone") == "microphone"


def test_the_microphone_stays_ours_even_if_the_server_forgets_moves(open_lab, server):
    lab = open_lab(server)
    lab.wait_for_audio(lab.python("-c", FORGETS_MOVES, "live", "--virtual-mic", "-o", "out.wav"), "out.wav")
    lab.room.pactl("set-default-source", "echocfb_mic")
    time.sleep(MOVING_S)
    lab.wait_for(lambda: lab.source_of("microphone") == "microphone")


def test_devices_whose_names_hold_spaces_are_not_taken_for_lost(open_lab):
    lab, mic, sink = open_lab("pipewire"), "Bo's USB mic é", "Living room"  # PulseAudio allows no such names
    lab.room.add_microphone(mic, 48000)
    lab.room.pactl("load-module", "module-null-sink", f'sink_name="{sink}"')
    run = lab.python("-m", "echocfb", "live", "--virtual-mic", "-o", "out.wav", "--mic", mic)
    lab.wait_for_audio(run, "out.wav")
    lab.room.pactl("set-default-sink", sink)
    lab.wait_for(lambda: run.poll() is not None or lab.source_of("reference") == f"{sink}.monitor")
    assert run.poll() is None and lab.source_of("microphone") == mic
