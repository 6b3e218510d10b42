"""The plug-in on a real PipeWire: as it is exported, and as `live --plugin` runs it."""

import json
import re
import subprocess
import time

import numpy as np
import pytest
import soxr
from scipy.signal import correlate

from echocfb.study.evaluation.levels import level_dbfs, ratio_db, voice_loss_db
from tests.live.plugin import export_plugin, require_plugin_tools
from tests.live.test_keep_running import LINGERS_BRIEFLY, RATE, check_call_hears, status
from tools.lag import measure_lags_ms
from tools.timing.processes import family
from tools.timing.stalls import repeat_if_stalled

PLUGIN = "--virtual-mic --keep-running --plugin"


@pytest.fixture
def lab(open_lab):
    require_plugin_tools()
    return open_lab("pipewire")


def graph(lab):
    """The names of the nodes, and the pairs of them that are linked."""
    dump = subprocess.check_output(["pw-dump"], env=lab.room.environment, text=True)
    objects = {}
    while dump := dump.lstrip():  # what changes during the dump comes in further lists
        changed, end = json.JSONDecoder().raw_decode(dump)
        objects, dump = objects | {each["id"]: each for each in changed}, dump[end:]
    nodes, links = (
        {each["id"]: each["info"] for each in objects.values() if each.get("type", "").endswith(kind)}
        for kind in (":Node", ":Link")
    )
    names = {number: node["props"]["node.name"] for number, node in nodes.items()}
    pairs = {(names.get(link["output-node-id"]), names.get(link["input-node-id"])) for link in links.values()}
    return set(names.values()), pairs


def inputs_of(lab, name):
    return {source for source, target in graph(lab)[1] if target == name}


def check_call(lab):
    """The far end talks for 6 s, and then the local person over it."""
    scene, rate = lab.scene(8, near_talk=[(6, 8)]), 48000
    voice = soxr.resample(scene.near[scene.span(6, 8)], scene.sample_rate, rate)
    programs = [lab.record(f"{name}.raw", name, rate) for name in ("microphone", "echocfb_mic")]
    programs += [
        lab.room.play(lab.folder / "far.wav", "speaker"),
        lab.room.play(lab.folder / "near.wav", "air"),
    ]
    lab.wait_for(lambda: programs[-1].poll() is not None)
    time.sleep(0.5)
    for program in programs:
        program.kill()
    mic, heard = lab.recorded("microphone.raw"), lab.recorded("echocfb_mic.raw")
    mic_at, heard_at = (np.argmax(correlate(each, voice, "valid")) for each in (mic, heard))
    echo, left = mic[mic_at - 2 * rate : mic_at - 4800], heard[heard_at - 2 * rate : heard_at - 4800]
    erle_db, loss_db = ratio_db(echo, left), voice_loss_db(voice, heard[heard_at:][: len(voice)], rate)
    print(f"ERLE {erle_db:.1f} dB, and the voice lost {loss_db:.1f} dB")
    assert level_dbfs(echo) > -40 and erle_db > 30 and loss_db < 3


def test_an_export_cancels_from_any_folder_and_ends_with_the_server(lab):
    folder = export_plugin(lab.folder / "plugin").rename(lab.folder / "Bo's $HOME: plug-in")
    run = lab.room.start(["sh", folder / "start.sh"], stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    lab.wait_for(lambda: run.poll() is not None or lab.offers_mic())
    assert run.poll() is None, run.communicate()
    repeat_if_stalled(lambda: check_call(lab))
    assert "already offers" in lab.finish(lab.live("--virtual-mic --keep-running"), 1)[1][-1]
    lab.room.kill_server()
    shown = np.array(
        re.findall(r"cancelling \| ERLE (\d+) dB, delay (\d+) ms", lab.finish(run)[0].decode()), int
    )
    assert shown[:, 0].max() > 20 and shown[:, 1].min() >= 10  # the sound's flight alone takes 10 ms


def test_a_configuration_that_cannot_work_ends_the_process_with_the_cause(lab):
    configuration = export_plugin(lab.folder / "plugin") / "echocfb.conf"
    configuration.write_text(configuration.read_text().replace("48000", "32000"))
    run = lab.room.start(["sh", configuration.with_name("start.sh")], stderr=subprocess.PIPE)
    assert b"sample_rate was not exported" in run.communicate(timeout=60)[1] and run.returncode


def test_live_cancels_with_little_lag_and_outlasts_the_microphone_and_the_server(lab):
    room, run = lab.room, lab.live(PLUGIN)
    lab.wait_for(lambda: "ERLE" in status(lab) or run.poll() is not None)
    assert "already offers" in lab.finish(lab.live(PLUGIN), 1)[1][-1]

    def check_lag():
        assert 20 < np.median(measure_lags_ms(room, 3)) < 38

    repeat_if_stalled(check_lag)
    lab.record("lasting.raw", "echocfb_mic", RATE)
    room.pactl("unload-module", room.mic_module)
    lab.wait_for(lambda: "waiting | there is no microphone" in status(lab))
    room.add_microphone("microphone", 44100)
    lab.wait_for(lambda: "ERLE" in status(lab) and lab.captured_sources("parec") == ["echocfb_mic"])
    room.kill_server()
    lab.wait_for(lambda: "waiting | the audio server" in status(lab))
    room.start_server()
    lab.wait_for(lambda: "ERLE" in status(lab))
    repeat_if_stalled(lambda: check_call(lab))
    run.terminate()
    lab.finish(run, 143)
    assert not lab.offers_mic() and not list(room.folder.glob("echocfb*"))


def test_on_demand_music_does_not_open_the_microphone(lab):
    room = lab.room
    lab.scene(8, near_talk=[(0, 8)])
    room.start(["pacat", "/dev/zero"])
    run = lab.python("-c", LINGERS_BRIEFLY, "live", *PLUGIN.split(), "--on-demand")
    lab.wait_for(lambda: "idle" in status(lab) or run.poll() is not None)

    def is_microphone_open():
        return any(source == "microphone" for source, _ in graph(lab)[1])

    assert lab.offers_mic() and not is_microphone_open()
    listener = lab.record("lasting.raw", "echocfb_mic", RATE)
    lab.wait_for(lambda: "ERLE" in status(lab))
    assert is_microphone_open()
    check_call_hears(lab, True)
    listener.kill()
    lab.wait_for(lambda: "idle" in status(lab) and not is_microphone_open())


def test_a_named_microphone_is_kept_and_the_reference_follows_the_playback(lab):
    room, name = lab.room, "Bo's USB mic é"
    module = room.add_microphone(name, 48000)
    room.pactl("load-module", "module-null-sink", "sink_name=headphones")
    run = lab.live(f"{PLUGIN} --mic usb")
    lab.wait_for(lambda: "ERLE" in status(lab) or run.poll() is not None)
    room.pactl("set-default-source", "echocfb_mic")
    room.pactl("set-default-sink", "headphones")
    lab.wait_for(lambda: inputs_of(lab, "echocfb_reference") == {"headphones"})
    assert inputs_of(lab, "echocfb_capture") == {name}
    assert {target for source, target in graph(lab)[1] if source == "echocfb_output"} == {"echocfb_mic"}
    room.pactl("unload-module", module)
    lab.wait_for(lambda: "waiting | no input device matches" in status(lab))
    assert not inputs_of(lab, "echocfb_capture")


def test_it_recovers_from_a_forced_quantum_and_a_killed_run_leaves_no_microphone_open(lab):
    run = lab.live(PLUGIN)
    lab.wait_for(lambda: "ERLE" in status(lab) or run.poll() is not None)
    forcing = ["pw-metadata", "-n", "settings", "0", "clock.force-quantum", "1024"]
    first = set(family(run.pid))
    subprocess.run(forcing, env=lab.room.environment, check=True, capture_output=True)
    lab.wait_for(lambda: not first <= set(family(run.pid)) and "ERLE" in status(lab))
    lab.wait_for(lambda: np.isfinite(measure_lags_ms(lab.room, 2)).all())
    run.kill()
    lab.wait_for(lambda: "echocfb_capture" not in graph(lab)[0])
    run.wait()
    again = lab.live(PLUGIN)
    lab.wait_for(lambda: inputs_of(lab, "echocfb_mic") or again.poll() is not None)
    assert lab.room.pactl("list", "short", "sources").count("echocfb_mic") == 1 and again.poll() is None
