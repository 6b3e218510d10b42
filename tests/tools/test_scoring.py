import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from echocfb import EchoCfbError
from tools.quality.scoring import LATER_DEVICES, Clip, load_clips, run_clip, split_by_device, summarise


class Late:
    """Passes the microphone through, late by a time that is not a whole frame."""

    latency_samples = 203

    def __init__(self, sample_rate):
        self.held = np.zeros(self.latency_samples, np.float32)

    def process(self, mic, reference):
        assert len(mic) == len(reference) == 160
        output, self.held = np.split(np.concatenate([self.held, mic]), [len(mic)])
        return output


@given(st.integers(1, 2000))
def test_a_clip_comes_back_whole_and_aligned(frames):
    mic = np.arange(1, frames + 1, dtype=np.float32)
    output, _ = run_clip(Late, Clip("far-x", "far", 16000, 0, mic, mic, None))
    assert np.array_equal(output, mic)


def test_the_halves_are_even_and_keep_a_device_together():
    names = [
        "double-A-b",
        "double-A-b-moving",
        "double-C",
        "far-A-b",
        "far-D",
        "mixed-e",
        "mixed-e-pathchange",
    ]
    assert "".join(split_by_device(names[::-1])[name] for name in names) == "aabaabb"


def test_mos_weighs_its_four_parts_equally_and_needs_them_all():
    clips = [{"far echo": 1}, {"far echo": 3}, {"double echo": 4, "double voice": 5}, {"near voice": 5}]
    assert summarise(clips)["MOS"] == 4
    assert summarise(clips[:2]) == {"far echo": 2}


def test_a_folder_is_read_with_the_reference_fitted_to_the_microphone(tmp_path):
    (tmp_path / "manifest.csv").write_text("name,kind,rated_from_s\nfar-x,far,1.5\nother-y,other,0\n")
    (tmp_path / "far-x").mkdir()
    soundfile.write(tmp_path / "far-x" / "mic.flac", np.zeros(5), 16000)
    with pytest.raises(EchoCfbError, match=r"ref\.flac is missing"):
        load_clips(tmp_path)
    soundfile.write(tmp_path / "far-x" / "ref.flac", np.full(3, 0.5), 16000)
    (clip,) = load_clips(tmp_path)
    assert (clip.rated_from_s, clip.reference.tolist()) == (1.5, [0.5, 0.5, 0.5, 0, 0])


def test_devices_added_later_move_no_other_out_of_its_half():
    names = ["double-A", "double-Z", "far-B"]
    later = [f"double-{device}" for device in LATER_DEVICES]
    halves = split_by_device(names + later)
    assert {name: halves[name] for name in names} == split_by_device(names)
    assert sum(halves[name] == "a" for name in later) == len(later) / 2
