import numpy as np
import pytest

from echocfb import EchoCfbError
from tools.quality.recognisers import Recogniser


class Counter:
    """Says how many samples it heard, and records its batches."""

    def __init__(self, batches_before_interrupt=np.inf):
        self.batches = []
        self.batches_before_interrupt = batches_before_interrupt

    def __call__(self, model_name, batch):
        if len(self.batches) >= self.batches_before_interrupt:
            raise KeyboardInterrupt
        self.batches.append([len(samples) for samples in batch])
        return [f" It's {len(samples)}, Zoë." for samples in batch]


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))


def test_transcripts_come_back_in_order_in_lower_case_and_without_punctuation():
    decode = Counter()
    words = Recogniser("maker/model", decode, 2).transcribe([np.ones(frames) for frames in (3, 1, 3, 2)])
    assert words == [["its", frames, "zoë"] for frames in "3132"]
    assert decode.batches == [[1, 2], [3]]


def test_an_interrupted_run_resumes_and_nothing_is_heard_twice():
    utterances = [np.ones(frames) for frames in range(1, 6)]
    with pytest.raises(KeyboardInterrupt):
        Recogniser("maker/model", Counter(batches_before_interrupt=1), 2).transcribe(utterances)
    decode = Counter()
    resumed, repeated = (Recogniser("maker/model", decode, 2).transcribe(utterances) for _ in range(2))
    assert resumed == repeated == [["its", frames, "zoë"] for frames in "12345"]
    assert decode.batches == [[3, 4], [5]]


def test_another_model_or_one_changed_sample_is_heard_anew():
    decode, samples = Counter(), np.ones(5000)
    Recogniser("maker/model", decode, 1).transcribe([samples])
    Recogniser("maker/other", decode, 1).transcribe([samples])
    samples[2500] += 1e-6
    Recogniser("maker/model", decode, 1).transcribe([samples])
    assert len(decode.batches) == 3


def test_a_cache_that_cannot_be_written_is_named(tmp_path):
    (tmp_path / "echocfb-transcripts").touch()
    with pytest.raises(EchoCfbError, match=r"cannot keep transcripts in .*echocfb-transcripts"):
        Recogniser("maker/model", Counter(), 1).transcribe([np.ones(1)])
