"""The word test's speech recognisers. They are slow, so every transcript is kept on disk."""

import hashlib
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from echocfb import EchoCfbError
from tools.quality.scoring import JUDGE_RATE

# About twice what 13 s of fast speech takes, so only a hallucination is cut short.
WHISPER_MOST_TOKENS = 128


@dataclass(frozen=True)
class Recogniser:
    model_name: str
    decode: Callable[[str, Sequence[np.ndarray]], list[str]]
    batch_size: int

    def transcribe(self, utterances: Sequence[np.ndarray]) -> list[list[str]]:
        """The words in each piece of 16 kHz audio, in lower case and without punctuation."""
        utterances = [samples.astype(np.float32) for samples in utterances]
        folder = _transcript_folder() / self.model_name
        paths = [folder / f"{hashlib.sha256(samples.tobytes()).hexdigest()}.txt" for samples in utterances]
        unheard = {
            path: samples for path, samples in zip(paths, utterances, strict=True) if not path.exists()
        }
        # A batch takes as long as its longest transcript, so like lengths go together.
        waiting = sorted(unheard, key=lambda path: len(unheard[path]))
        for start in range(0, len(waiting), self.batch_size):
            batch = waiting[start : start + self.batch_size]
            texts = self.decode(self.model_name, [unheard[path] for path in batch])
            for path, text in zip(batch, texts, strict=True):
                _keep(text, path)
        return [re.sub(r"[^\w\s]", "", path.read_text(encoding="utf-8").lower()).split() for path in paths]


def _transcript_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "echocfb-transcripts"


def _keep(text: str, path: Path) -> None:
    unfinished = path.with_suffix(f".{os.getpid()}")  # An interrupted run must not leave half a transcript.
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished.write_text(text, encoding="utf-8")
        unfinished.replace(path)
    except OSError as error:
        raise EchoCfbError(f"cannot keep transcripts in {path.parent}: {error.strerror}") from error


def _decode_whisper(model_name: str, batch: Sequence[np.ndarray]) -> list[str]:
    processor, model = _load(model_name, "WhisperForConditionalGeneration")
    tokens = model.generate(
        **processor(batch, sampling_rate=JUDGE_RATE, return_tensors="pt", return_attention_mask=True),
        language="en",
        task="transcribe",
        num_beams=1,
        do_sample=False,
        return_timestamps=False,
        max_new_tokens=WHISPER_MOST_TOKENS,
        force_unique_generate_call=True,  # Otherwise a stray timestamp starts a further pass.
    )
    return processor.batch_decode(tokens, skip_special_tokens=True)


def _decode_wav2vec2(model_name: str, batch: Sequence[np.ndarray]) -> list[str]:
    processor, model = _load(model_name, "Wav2Vec2ForCTC")
    logits = model(**processor(batch, sampling_rate=JUDGE_RATE, return_tensors="pt")).logits
    return processor.batch_decode(logits.argmax(-1))


@cache
def _load(model_name: str, architecture: str) -> tuple[Any, Any]:
    import transformers

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    try:
        processor = transformers.AutoProcessor.from_pretrained(model_name)
        model = getattr(transformers, architecture).from_pretrained(model_name)
    except OSError as error:
        raise EchoCfbError(f"cannot load {model_name} from Hugging Face: {error}") from error
    _multiply_with_onednn(model.requires_grad_(False))
    return processor, model


def _multiply_with_onednn(model: Any) -> None:
    """Still in float32, but on AMD processors over twice as fast as PyTorch's default, MKL."""
    import torch
    from torch.utils.mkldnn import to_mkldnn

    if torch.backends.mkldnn.is_available():
        for name, layer in list(model.named_modules()):
            if isinstance(layer, torch.nn.Linear):
                model.set_submodule(name, to_mkldnn(layer))


RECOGNISERS = {
    "whisper": Recogniser("openai/whisper-base", _decode_whisper, batch_size=8),
    # It normalises over time, so the padding of a batch would change what it hears.
    "wav2vec2": Recogniser("facebook/wav2vec2-base-960h", _decode_wav2vec2, batch_size=1),
}
