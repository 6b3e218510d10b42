"""`--keep-running` while devices and the server come and go."""

import time

import numpy as np
import pytest

from echocfb.study.evaluation.levels import level_dbfs, ratio_db
from tools.timing.stalls import repeat_if_stalled

RATE = 16000
KEEP = f"--virtual-mic --keep-running --rate {RATE}"
RESUME_S, SETTLED_S, FLOOR_DB = 2, 5, 30
LINGERS_BRIEFLY = """
from echocfb.cli.main import main
from echocfb.live import reconnector
reconnector.LINGER_S = 0.5
main()
"""


def recorded_frames(lab):
    return (lab.folder / "take/mic.wav").stat().st_size // 4


def status(lab):
    """What `echocfb service status` would show."""
    path = lab.room.folder / "echocfb.status"
    return path.read_text() if path.exists() else ""


def check_recovery(lab):
    """Call it as the devices come back."""
    start = recorded_frames(lab)
    player = lab.room.play(lab.folder / "far.wav", "speaker")
    lab.wait_for(lambda: recorded_frames(lab) > start + (SETTLED_S + 0.1) * RATE)
    player.kill()
    mic, output = (lab.read(f"take/{name}.wav")[start:] for name in ("mic", "output"))
    settled = slice((SETTLED_S - 2) * RATE, SETTLED_S * RATE)
    resumed_s, erle_db = np.argmax(mic != 0) / RATE, ratio_db(mic[settled], output[settled])
    print(f"resumed after {resumed_s:.2f} s, with {erle_db:.0f} dB")
    assert level_dbfs(mic[settled]) > -40 and resumed_s < RESUME_S and erle_db > FLOOR_DB


def check_call_hears(lab, is_heard):
    """A local talker."""
    talker, call = lab.room.play(lab.folder / "near.wav", "air"), lab.record("call.raw", "echocfb_mic", RATE)
    lab.wait_for(lambda: len(lab.recorded("call.raw")) > RATE)
    talker.kill()
    call.kill()
    heard = lab.recorded("call.raw")
    assert level_dbfs(heard) > -45 if is_heard else not heard.any()


def test_the_microphone_is_unplugged_and_plugged_in_and_then_the_server_starts_again(open_lab, server):
    lab = open_lab(server)
    room = lab.room
    lab.scene(8, near_talk=[(0, 8)])
    run = lab.live(f"{KEEP} --record take")
    lab.wait_for_audio(run, "take/mic.wav", 2 * RATE)
    call = lab.record("lasting.raw", "echocfb_mic", RATE)

    def replug():
        room.pactl("unload-module", room.mic_module)
        lab.wait_for(lambda: "waiting | there is no microphone" in status(lab))
        time.sleep(0.3)  # what was on its way
        check_call_hears(lab, False)
        assert lab.captured_sources("echocfb.stream") == []
        room.mic_module = room.add_microphone("microphone", 48000)
        check_recovery(lab)

    def restart():
        room.kill_server()
        lab.wait_for(lambda: "waiting | the audio server" in status(lab))
        room.start_server()
        check_recovery(lab)

    repeat_if_stalled(replug)
    assert call.poll() is None  # and the server, which moves it to the microphone that returns, was overruled
    assert lab.captured_sources("parec") == ["echocfb_mic"]
    repeat_if_stalled(restart)
    check_call_hears(lab, True)
    run.terminate()
    lab.finish(run, 143)
    assert not lab.offers_mic() and not status(lab)


def test_it_starts_before_the_server_and_follows_the_default_input_but_never_to_itself(open_lab, server):
    lab = open_lab(server)
    room = lab.room
    room.kill_server()
    run = lab.live(KEEP)
    lab.wait_for(lambda: "waiting" in status(lab) or run.poll() is not None)
    room.start_server()

    def wait_for_mic(name):
        lab.wait_for(lambda: lab.captured_sources('-microphone"') == [name] and f"'{name}'" in status(lab))

    wait_for_mic("microphone")
    webcam = room.add_microphone("webcam", 16000)
    room.pactl("set-default-source", "webcam")
    wait_for_mic("webcam")
    for unusable in ("speaker.monitor", "echocfb_mic"):
        room.pactl("set-default-source", unusable)
        time.sleep(0.5)
        wait_for_mic("webcam")
    room.pactl("unload-module", webcam)
    wait_for_mic("microphone")
    room.add_microphone("webcam", 16000)
    wait_for_mic("webcam")


def test_no_other_device_stands_in_for_a_named_one_and_a_file_keeps_time(lab):
    run = lab.live(f"--keep-running --mic microphone --rate {RATE} -o out.wav")
    lab.wait_for_audio(run, "out.wav", RATE)
    lab.room.add_microphone("microphone2", 48000)
    lab.room.pactl("unload-module", lab.room.mic_module)
    lab.wait_for(lambda: not lab.captured_sources("echocfb.stream"))
    lab.wait_for_audio(run, "out.wav", len(lab.read("out.wav")) + 1.5 * RATE)
    assert not lab.captured_sources("echocfb.stream")
    run.terminate()
    assert any("waiting | no input device matches 'microphone'" in line for line in lab.finish(run, 143)[1])


@pytest.mark.parametrize(
    "flags, message", [("--mic 77", "give its name"), ("--mic-channel 2", "has no channel 2")]
)
def test_a_setting_that_waiting_cannot_mend_is_refused(lab, flags, message):
    assert message in lab.finish(lab.live(f"{KEEP} {flags}"), 1)[1][-1]


def test_on_demand_the_devices_are_open_only_while_a_program_listens(open_lab, server):
    lab = open_lab(server)
    lab.scene(8, near_talk=[(0, 8)])
    run = lab.python("-c", LINGERS_BRIEFLY, "live", *KEEP.split(), "--on-demand")
    lab.wait_for(lambda: "idle" in status(lab))
    assert lab.offers_mic() and not lab.captured_sources("echocfb.stream")
    listener = lab.record("lasting.raw", "echocfb_mic", RATE)
    lab.wait_for(lambda: "ERLE" in status(lab))
    check_call_hears(lab, True)
    lab.room.play(lab.folder / "near.wav", "air")
    shown = lab.finish(lab.python("-m", "echocfb", "service", "status"))[0].decode()
    assert "Microphone 'microphone'" in shown and "ERLE" in shown
    listener.kill()
    lab.wait_for(lambda: "idle" in status(lab))
    assert run.poll() is None and not lab.captured_sources("echocfb.stream")
    lab.room.pactl("unload-module", lab.room.mic_module)
    check_call_hears(lab, False)  # and nothing that was left from the last listener
