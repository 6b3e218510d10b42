"""Score a canceller's output on a folder of recordings. docs/benchmarks.md has the layout and the method.

clips = load_clips(folder, half="a")
summarise([score_clip(clip, run_clip(system, clip)[0]) for clip in clips])
"""

import csv
import time
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import soxr

from echocfb import EchoCfbError
from echocfb.study.evaluation.levels import ratio_db
from tools.common.peers import System

Scores = dict[str, float]

KINDS = ("far", "double", "near", "mixed")
MOS_PARTS = ("far echo", "double echo", "double voice", "near voice")
COLUMNS = ("MOS", *MOS_PARTS, "ERLE", "settled ERLE", "STOI", "PESQ")
TALK_TYPES = {"far": "st", "double": "dt", "near": "nst"}
JUDGE_RATE = 16000
JUDGE_LONGEST_S = 20  # AECMOS ignores the rest
# These are dealt last, so that adding them moved no other device out of its half.
LATER_DEVICES = frozenset(
    "RG6k8x_H SFR23mRM SOsyCK2Z VlTD-2fG XL5QI3Ve qVmLvvyS sYjMuyl1 tpx03gcO vkp8ghBy yLMsBpAD".split()  # noqa: SIM905
)


@dataclass(frozen=True, eq=False)
class Clip:
    name: str
    kind: str
    sample_rate: int
    rated_from_s: float
    mic: np.ndarray
    reference: np.ndarray  # cut or padded to the microphone's length
    near: np.ndarray | None
    half: str = "a"

    @property
    def moving(self) -> bool:
        """Whether the echo path changes during the clip."""
        return self.name.endswith(("-moving", "-pathchange"))


def load_clips(folder: Path, kinds: Collection[str] = KINDS, half: str | None = None) -> list[Clip]:
    """The clips of those kinds, from all the devices or from half "a" or "b" of them."""
    manifest = Path(folder) / "manifest.csv"
    if not manifest.is_file():
        raise EchoCfbError(f"{manifest} is missing")
    with manifest.open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    if not rows or not {"name", "kind"} <= rows[0].keys():
        raise EchoCfbError(f"{manifest} needs the columns name and kind, and a row for each clip")
    halves = split_by_device(row["name"] for row in rows)
    chosen = [row for row in rows if row["kind"] in kinds and half in (None, halves[row["name"]])]
    return [_load_clip(manifest.parent / row["name"], row, halves[row["name"]]) for row in chosen]


def split_by_device(names: Iterable[str]) -> dict[str, str]:
    """Deal the devices of clips named KIND-DEVICE[-moving] to "a" and "b" in turn, in order of name."""
    devices = {
        name: name.removesuffix("-moving").removesuffix("-pathchange").split("-", 1)[-1] for name in names
    }
    half_of_device: dict[str, str] = {}
    for name in sorted(devices, key=lambda name: (devices[name] in LATER_DEVICES, name)):
        half_of_device.setdefault(devices[name], "ab"[len(half_of_device) % 2])
    return {name: half_of_device[device] for name, device in devices.items()}


def run_clip(system: System, clip: Clip) -> tuple[np.ndarray, float]:
    """The aligned output of a cold start in 10 ms calls, and the processor seconds that the calls took."""
    canceller = system(clip.sample_rate)
    frame = len(clip.mic) if getattr(canceller, "takes_whole_clip", False) else clip.sample_rate // 100
    latency = canceller.latency_samples
    padding = latency + -(len(clip.mic) + latency) % frame
    mic, reference = (np.pad(part, (0, padding)).reshape(-1, frame) for part in (clip.mic, clip.reference))
    calls = list(zip(mic, reference, strict=True))
    started = time.thread_time()
    frames = [canceller.process(*call) for call in calls]
    spent_s = time.thread_time() - started
    return np.concatenate(frames)[latency : latency + len(clip.mic)], spent_s


def score_clip(clip: Clip, output: np.ndarray) -> Scores:
    """The figures that apply to this kind of clip, for an output aligned with its microphone."""
    output = np.clip(output, -1, 1)
    scores = {}
    if clip.kind in TALK_TYPES:
        ratings = zip((f"{clip.kind} echo", f"{clip.kind} voice"), _aecmos(clip, output), strict=True)
        scores = {column: rating for column, rating in ratings if column in MOS_PARTS}
    if clip.kind == "far":
        middle = len(output) // 2
        scores["ERLE"] = ratio_db(clip.mic, output)
        scores["settled ERLE"] = ratio_db(clip.mic[middle:], output[middle:])
    if clip.near is not None:
        scores |= rate_against_voice(*(for_judge(part, clip.sample_rate) for part in (clip.near, output)))
    return scores


def rate_against_voice(voice: np.ndarray, heard: np.ndarray) -> Scores:
    """STOI and PESQ of 16 kHz audio, against the voice alone."""
    from pesq import pesq
    from pystoi import stoi

    return {
        "STOI": float(stoi(voice, heard, JUDGE_RATE)),
        "PESQ": float(pesq(JUDGE_RATE, voice, heard, "wb")),
    }


def summarise(by_clip: Iterable[Mapping[str, float]]) -> Scores:
    """Each figure's mean over the clips that have it, and MOS if all four of its parts are there."""
    clips = list(by_clip)
    values = {column: [scores[column] for scores in clips if column in scores] for column in COLUMNS}
    if all(values[part] for part in MOS_PARTS):
        values["MOS"] = [float(np.mean(values[part])) for part in MOS_PARTS]
    return {column: float(np.mean(found)) for column, found in values.items() if found}


def _load_clip(folder: Path, row: Mapping[str, str], half: str) -> Clip:
    mic, sample_rate = _read(folder / "mic.flac")

    def beside_mic(name: str) -> np.ndarray:
        samples, its_rate = _read(folder / name)
        if its_rate != sample_rate:
            raise EchoCfbError(f"{folder / name} is at {its_rate} Hz and its microphone at {sample_rate} Hz")
        return np.pad(samples[: len(mic)], (0, max(len(mic) - len(samples), 0)))

    near = beside_mic("near.flac") if row["kind"] == "mixed" else None
    rated_from_s = float(row.get("rated_from_s") or 0)
    return Clip(row["name"], row["kind"], sample_rate, rated_from_s, mic, beside_mic("ref.flac"), near, half)


def _read(path: Path) -> tuple[np.ndarray, int]:
    if not path.is_file():
        raise EchoCfbError(f"{path} is missing")
    samples, sample_rate = soundfile.read(path, dtype="float32")
    if samples.ndim != 1:
        raise EchoCfbError(f"{path} is not mono")
    return samples, sample_rate


def _aecmos(clip: Clip, output: np.ndarray) -> tuple[float, float]:
    start = int(clip.rated_from_s * JUDGE_RATE)
    rated = slice(start, start + JUDGE_LONGEST_S * JUDGE_RATE - 1)
    signals = {"lpb": clip.reference, "mic": clip.mic, "enh": output}
    sample = {name: for_judge(part, clip.sample_rate)[rated] for name, part in signals.items()}
    ratings = _aecmos_model()(sample, TALK_TYPES[clip.kind])
    return ratings["echo_mos"], ratings["deg_mos"]


def for_judge(samples: np.ndarray, sample_rate: int) -> np.ndarray:
    if sample_rate == JUDGE_RATE:
        return samples
    return np.clip(soxr.resample(samples, sample_rate, JUDGE_RATE), -1, 1)


@cache
def _aecmos_model() -> Any:
    import onnxruntime
    from speechmos.aecmos import AECMOS

    model = AECMOS("aecmos_16kHz")
    one_thread = onnxruntime.SessionOptions()  # idle workers spin, and would slow the timed calls
    one_thread.intra_op_num_threads = 1
    model.ort_session = onnxruntime.InferenceSession(model.model_path, one_thread)
    return model
