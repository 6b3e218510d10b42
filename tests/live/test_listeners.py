"""A program that chose the virtual microphone is put back on it, however late its move is noticed."""

import time

import pytest

from echocfb.live.pulse import listeners


@pytest.fixture
def lab(open_lab, monkeypatch):
    lab = open_lab("pipewire")
    for name, value in lab.room.environment.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(listeners, "NEW_SOURCE_S", 0.3)
    lab.room.add_microphone("echocfb_mic", 16000)
    return lab


def record_and_move(lab, after_start=lambda: None):
    lab.record("call.raw", "echocfb_mic", 16000)
    lab.wait_for(lambda: lab.captured_sources("parec") == ["echocfb_mic"])
    lab.room.add_microphone("webcam", 16000)
    after_start()
    streams = listeners.pactl.listing("source-outputs")
    stream = next(entry["Index"] for entry in streams if entry.get("media.name") == "parec")

    def is_moved():
        lab.room.pactl("move-source-output", stream, "webcam")
        return lab.captured_sources("parec") == ["webcam"]

    lab.wait_for(is_moved)


def test_a_program_is_put_back_if_it_was_moved_before_it_was_first_seen(lab):
    watcher = listeners.Listeners()
    watcher.look()
    record_and_move(lab)
    watcher.look()
    assert watcher.are_present


@pytest.mark.parametrize("is_by_user", [False, True])
def test_a_move_is_the_users_only_if_the_source_had_settled_before_it(lab, is_by_user):
    watcher = listeners.Listeners()
    watcher.look()

    def see_it_come():
        time.sleep(watcher.look() + 0.1)
        if is_by_user:
            watcher.look()

    record_and_move(lab, see_it_come)
    watcher.look()
    assert watcher.are_present != is_by_user


def test_a_microphone_that_comes_back_between_two_looks_is_new(lab):
    watcher, module = listeners.Listeners(), lab.room.add_microphone("webcam", 16000)
    watcher.look()
    lab.room.pactl("unload-module", module)
    record_and_move(lab)
    watcher.look()
    assert watcher.are_present
