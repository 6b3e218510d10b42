"""Generate samples/: `python -m tools.make_samples`. Needs espeak-ng."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import soundfile

from echocfb.study.evaluation.conversation import FAR_TALK, NEAR_TALK
from echocfb.study.evaluation.material import Material, read_recordings
from echocfb.study.evaluation.scenes import make_scene
from tools.common.peers import to_int16

SAMPLES = Path(__file__).resolve().parent.parent / "samples"
VORBIS_COMPRESSION = 0.8  # dry voices are only a source, so a lossy format does no harm

# espeak-ng voice, words a minute, pitch (0 to 99), text
VOICES = [
    (
        "en-us+m3", 160, 40,
        "Good morning, can you hear me clearly? I wanted to go through the plan for the harbour survey. "
        "The boat leaves at six, if the weather holds, and we should reach the first buoy before eight. "
        "Please bring the spare batteries, a thick jacket, and something to eat. Last time the fog came "
        "down so quickly that we measured almost nothing, and had to wait three hours for the tide.",
    ),
    (
        "en-gb+f3", 165, 60,
        "Yes, that sounds fine to me. I checked the figures again yesterday evening, and found a small "
        "mistake in the second chart. Should we print a fresh copy, or just mention it? My sister thinks "
        "nobody will notice, but she has never met the judges. They usually question every single number, "
        "especially when the room is warm, the coffee is gone, and lunch is still an hour away.",
    ),
    (
        "en-gb-scotland+m1", 150, 30,
        "The old bridge was closed for most of the winter, so the village shop ran short of flour and "
        "sugar. People walked along the railway instead, pulling sledges full of vegetables. Would you "
        "believe it? By March they had grown fond of the journey, and a few of them refused to drive "
        "again, even after the engineers had finished their work.",
    ),
    (
        "en-us+f2", 175, 70,
        "First, chop the onions and fry them gently in a little oil. While they soften, wash the rice "
        "twice, and put the kettle on. Have you got any fresh ginger? If not, use a pinch of the dried "
        "kind. Add the beans, cover the pan, and leave it alone for twenty minutes. It should be thick, "
        "golden, and rather spicy. Serve it with yoghurt, or with a squeeze of lemon juice.",
    ),
    (
        "en-029+m7", 170, 50,
        "Our train was delayed just outside the station, which gave me time to finish the book you lent "
        "me. What a strange ending! I was sure the gardener had taken the jewels, because he vanished on "
        "Thursday with a very heavy bag. Anyway, I shall post it back tomorrow, together with the "
        "photographs, the measuring tape, and the umbrella that you left in our kitchen.",
    ),
    (
        "en-gb-x-rp+f4", 155, 55,
        "Tonight the sky will be clear in the north, with a sharp frost on the hills. Further south, "
        "expect showers and a gusty breeze from the sea. Is there any sunshine on the way? Perhaps by "
        "Saturday, when the pressure begins to rise. Until then, drivers should allow extra time, and "
        "watch for branches lying on the smaller country roads.",
    ),
]  # fmt: skip


def write_voices(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for number, (voice, words_per_minute, pitch, text) in enumerate(VOICES, start=1):
        with tempfile.TemporaryDirectory() as scratch:
            spoken = Path(scratch) / "spoken.wav"
            options = ["-v", voice, "-s", str(words_per_minute), "-p", str(pitch), "-a", "70"]
            subprocess.run(["espeak-ng", *options, "-w", spoken, text], check=True)
            samples, sample_rate = soundfile.read(spoken)
        path = folder / f"voice{number}.ogg"
        soundfile.write(path, samples, sample_rate, compression_level=VORBIS_COMPRESSION)


def write_conversation(folder: Path, material: Material) -> None:
    scene = make_scene(seconds=FAR_TALK[-1][1], far_talk=FAR_TALK, near_talk=NEAR_TALK, material=material)
    folder.mkdir(parents=True, exist_ok=True)
    for name in ("mic", "reference", "echo"):
        soundfile.write(folder / f"{name}.flac", to_int16(getattr(scene, name)), scene.sample_rate)


def write_noise_pair(folder: Path) -> None:
    """White Gaussian noise through a short path: the conditions under which the theorems hold."""
    rng, sample_rate, taps = np.random.default_rng(0), 16000, 128
    reference = to_int16(0.1 * rng.standard_normal(6 * sample_rate))  # rounded first, so the path is exact
    path = rng.standard_normal(taps) * np.exp(-3 * np.arange(taps) / taps)
    path = (0.5 * path / np.linalg.norm(path)).astype(np.float32)
    mic = np.convolve(reference / 32768, path)[: len(reference)] + 0.002 * rng.standard_normal(len(reference))
    soundfile.write(folder / "noise_mic.wav", to_int16(mic), sample_rate)
    soundfile.write(folder / "noise_reference.wav", reference, sample_rate)
    soundfile.write(folder / "noise_path.wav", path, sample_rate, "FLOAT")


def main() -> None:
    write_voices(SAMPLES / "voices")
    write_conversation(SAMPLES / "conversation", Material(read_recordings(SAMPLES / "voices")))
    write_noise_pair(SAMPLES)


if __name__ == "__main__":
    main()
