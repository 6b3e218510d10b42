"""`echocfb live` through real PortAudio and a real server, with a room between loudspeaker and microphone."""

import json
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import soundfile
import soxr
from scipy.signal import correlate

from echocfb import EchoCanceller
from echocfb.study.evaluation.levels import level_dbfs, ratio_db, voice_loss_db

RATE = 48000
LINEAR_FLOOR_DB, FULL_FLOOR_DB = 15, 30
ROUNDING = 1e-5  # kernels that were just compiled round differently from cached ones
ROOMY = "--latency-ms 300"  # playback then outlasts the stalls of a busy machine
EXAMPLE = Path(__file__).parents[2] / "examples" / "sounddevice_callback.py"


def seconds(samples, start_s, end_s, rate=RATE):
    return samples[round(start_s * rate) : round(end_s * rate)]


def onset_s(samples, rate=RATE):
    return np.argmax(np.abs(samples).reshape(len(samples), -1)[:, 0] > 0.01) / rate


def erle_db(mic, output, start_s, end_s, rate=RATE):
    echo = seconds(mic, start_s, end_s, rate)
    assert level_dbfs(echo) > -40
    return ratio_db(echo, seconds(output, start_s, end_s, rate))


def replay(lab, rate=RATE, **options):
    mic, reference = lab.read("take/mic.wav"), lab.read("take/reference.wav")
    return EchoCanceller(rate, reference_channels=reference[0].size, **options).process(mic, reference)


def heard_in(recording, voice, rate=RATE):
    """The 16 kHz `voice` as it lies in the recording."""
    voice = np.trim_zeros(soxr.resample(voice, 16000, rate))
    start = np.argmax(correlate(recording, voice, "full")[len(voice) - 1 :])
    return voice[: len(recording) - start], recording[start : start + len(voice)]


def test_playback_is_cancelled_the_talker_kept_and_the_recording_replays(lab):
    scene = lab.scene(9, near_talk=[(7, 8.5)])
    run = lab.live(f"--play far.wav -o out.wav --duration 10 --record take --json {ROOMY}")
    lab.wait_for_audio(run, "out.wav")
    lab.room.play(lab.folder / "near.wav", "air")
    stdout, lines = lab.finish(run)

    mic, output = lab.read("take/mic.wav"), lab.read("take/output.wav")
    assert len(mic) == 10 * RATE
    assert np.abs(replay(lab) - output).max() < ROUNDING
    assert np.abs(lab.read("out.wav") - output).max() <= 0.5 / 32768
    assert erle_db(mic, replay(lab, suppress=False), 4, 7) > LINEAR_FLOOR_DB
    assert voice_loss_db(*heard_in(output, seconds(scene.near, 7, 8.5, 16000)), RATE) < 3
    summary = json.loads(stdout)
    assert (summary["seconds"], summary["reason"]) == (10, "finished")
    assert 0 < summary["delay_ms"] < 1000
    assert 0 < summary["callback_median_ms"] <= summary["callback_p999_ms"] <= summary["callback_worst_ms"]
    assert any(
        all(word in line for word in ("cancelling", "ERLE", "delay", "load", "drop")) for line in lines
    )
    assert erle_db(mic, output, 4, 7) > FULL_FLOOR_DB


def test_a_monitor_at_another_rate_is_the_reference_and_a_stall_does_not_unpair_it(lab):
    lab.scene(7, stereo="panned")
    lab.room.add_microphone("webcam", 16000)
    with open(lab.folder / "out.raw", "wb") as raw:
        run = lab.live("--mic webcam --reference speaker.monitor -o - --record take", stdout=raw)
        lab.wait_for_audio(run, "out.raw")
        lab.room.play(lab.folder / "near.wav", "air")
        player = lab.room.play(lab.folder / "far.wav", "speaker")
        time.sleep(1)
        run.send_signal(signal.SIGSTOP)
        time.sleep(0.5)
        run.send_signal(signal.SIGCONT)
        player.wait()
        run.terminate()
        _, lines = lab.finish(run, 143)

    mic, output = lab.read("take/mic.wav"), lab.read("take/output.wav")
    start_s = onset_s(mic, 16000)
    assert soundfile.info(lab.folder / "take/reference.wav").channels == 2
    assert np.abs(replay(lab, 16000) - output).max() < ROUNDING
    assert np.abs(np.fromfile(lab.folder / "out.raw", "<i2") - output * 32768).max() <= 0.5
    assert (
        erle_db(mic, replay(lab, 16000, suppress=False), start_s + 4.5, start_s + 7, 16000) > LINEAR_FLOOR_DB
    )
    assert erle_db(mic, output, start_s + 4.5, start_s + 7, 16000) > FULL_FLOOR_DB
    assert "cancelling" in lines[-1]


def test_another_program_records_the_virtual_microphone(open_lab, server):
    lab = open_lab(server)
    scene = lab.scene(8.5, near_talk=[(7, 8.5)])
    room = lab.room
    modules = room.pactl("list", "short", "modules")

    killed = lab.live("--virtual-mic -o killed.wav")
    lab.wait_for_audio(killed, "killed.wav")
    _, lines = lab.finish(lab.live("--virtual-mic"), 1)
    assert f"process {killed.pid} already offers" in lines[-1]
    killed.kill()
    killed.wait()
    assert len(lab.read("killed.wav")) > 0
    assert "echocfb_mic" in room.pactl("list", "short", "sources")

    run = lab.live(f"--virtual-mic -o out.wav --record take {ROOMY}")
    lab.wait_for_audio(run, "out.wav")
    assert room.pactl("list", "short", "sources").count("echocfb_mic") == 1
    assert "Description: Echo-free microphone (echocfb)" in room.pactl("list", "sources")
    room.pactl("set-default-source", "echocfb_mic")  # the server may move our own capture there too
    lab.wait_for(lambda: lab.source_of("microphone") == "microphone")
    call = lab.record("call.raw", "@DEFAULT_SOURCE@", RATE)
    players = [room.play(lab.folder / "near.wav", "air"), room.play(lab.folder / "far.wav", "speaker")]
    for player in players:
        player.wait()
    time.sleep(0.7)
    call.terminate()
    run.send_signal(signal.SIGINT)
    lab.finish(run, 130)
    assert room.pactl("list", "short", "modules") == modules

    mic, heard = lab.read("take/mic.wav"), lab.recorded("call.raw")
    voice = seconds(scene.near, 7, 8.5, 16000)
    assert voice_loss_db(*heard_in(heard, voice), RATE) < 3
    start_s = onset_s(mic)
    assert erle_db(mic, replay(lab, suppress=False), start_s + 4, start_s + 6.5) > LINEAR_FLOOR_DB
    voice_s = (np.argmax(correlate(heard, soxr.resample(voice, 16000, RATE))) + 1) / RATE - 1.5
    echo, rest = seconds(mic, start_s + 4, start_s + 6.5), seconds(heard, voice_s - 3, voice_s - 0.5)
    assert ratio_db(echo, rest) > FULL_FLOOR_DB


def test_the_reference_is_a_channel_of_the_capture_device(open_lab):
    lab = open_lab(wired_loopback=True)
    scene = lab.scene(5)
    soundfile.write(lab.folder / "left.wav", np.outer(scene.reference, [1, 0]), 16000)
    run = lab.live(
        "--mic air.monitor --reference-channel 2 --rate 16000 --no-suppress -o out.wav --record take"
    )
    lab.wait_for_audio(run, "out.wav")
    lab.room.play(lab.folder / "left.wav", "speaker").wait()
    run.terminate()
    lab.finish(run, 143)
    mic = lab.read("take/mic.wav")
    start_s = onset_s(mic, 16000)
    assert erle_db(mic, lab.read("out.wav"), start_s + 3, start_s + 5, 16000) > LINEAR_FLOOR_DB


def test_piped_pcm_is_played_to_its_end_and_the_result_reaches_an_output_device(lab):
    scene = lab.scene(5, sample_rate=24000)
    lab.room.pactl("load-module", "module-null-sink", "sink_name=cable rate=44100 norewinds=1")
    lab.record("cable.raw", "cable.monitor", 16000)
    flags = (
        f"--play - --play-rate 24000 --rate 16000 --no-suppress --output-device cable --record take {ROOMY}"
    )
    run = lab.live(flags, stdin=subprocess.PIPE)
    lab.finish(run, input=np.round(scene.reference * 32768).astype("<i2").tobytes())

    mic, output = lab.read("take/mic.wav"), lab.read("take/output.wav")
    played, reference = heard_in(
        lab.read("take/reference.wav"), soxr.resample(scene.reference, 24000, 16000), 16000
    )
    assert len(played) > 4.9 * 16000 and voice_loss_db(played, reference, 16000) < 0.5
    assert erle_db(mic, output, 3.5, 5.5, 16000) > LINEAR_FLOOR_DB
    cable = lab.recorded("cable.raw")
    assert abs(10 * np.log10(np.sum(cable**2) / np.sum(output**2))) < 1


def test_the_sounddevice_example(lab):
    scene = lab.scene(7, far_talk=[(0, 5)], near_talk=[(5, 6)])
    lab.record("mic.raw", "microphone", 16000)
    run = lab.python(EXAMPLE, "far.wav", "clean.wav", 0.3)
    lab.wait_for(lambda: lab.captured_sources().count("microphone") == 2)
    lab.room.play(lab.folder / "near.wav", "air")
    stdout, _ = lab.finish(run)
    mic, clean = lab.recorded("mic.raw"), lab.read("clean.wav")
    echo = seconds(mic, onset_s(mic, 16000) + 3, onset_s(mic, 16000) + 4.5, 16000)
    assert stdout.startswith(b"cancelling")
    assert voice_loss_db(*heard_in(clean, seconds(scene.near, 5, 6, 16000), 16000), 16000) < 3
    assert ratio_db(echo, seconds(clean, 3, 4.5, 16000)) > FULL_FLOOR_DB


def test_the_sounddevice_example_plays_its_file_sample_for_sample(lab):
    """A few samples too many move the echo, which is then heard for a moment."""
    far = 0.05 * np.random.default_rng(0).standard_normal(4 * RATE)
    soundfile.write(lab.folder / "far.wav", far, RATE, "FLOAT")
    lab.record("speaker.raw", "speaker.monitor", RATE)
    lab.wait_for(lambda: "speaker.monitor" in lab.captured_sources())
    lab.finish(lab.python(EXAMPLE, "far.wav", "clean.wav", 0.3))
    played, middle = lab.recorded("speaker.raw"), seconds(far, 0.5, 3.5)
    start = np.argmax(correlate(played, middle, "valid"))
    assert ratio_db(middle, played[start : start + len(middle)] - middle) > 50


def test_a_loopback_that_is_late_is_waited_for(open_lab):
    lab = open_lab()
    scene = lab.scene(6, delay_ms=0)
    # One player feeds both, so the reference comes exactly this long after its echo.
    late = np.pad(scene.reference, (18 * 16, 0))[: len(scene.mic)]
    soundfile.write(lab.folder / "both.wav", np.column_stack([scene.mic, late]), 16000, "FLOAT")
    run = lab.live("--virtual-mic --reference air.monitor --reference-channel 2 --rate 16000 --record take")
    lab.wait_for_audio(run, "take/mic.wav")
    lab.room.play(lab.folder / "both.wav", "air").wait()
    run.terminate()
    lab.finish(run, 143)
    mic = lab.read("take/mic.wav")
    start_s = onset_s(mic, 16000)
    assert (
        erle_db(mic, replay(lab, 16000, suppress=False), start_s + 4, start_s + 5.5, 16000) > LINEAR_FLOOR_DB
    )
