"""The restorer's network, for numpy and PyTorch alike. Each layer looks along time, and across the bands."""

from collections.abc import Mapping
from types import ModuleType

from echocfb.files.restorer.spectra import ANSWERS, FEATURES, Array, shifted

TIERS = ((12, 4), (6, 8), (4, 16), (2, 48))  # so many bands of so many bins, which share their weights
BANDS = sum(bands for bands, _ in TIERS)
UNITS, DIGEST, OVERVIEW = 32, 6, 96
SPANS = (1, 3, 9, 27, 3, 1)  # how many frames each layer looks back and ahead
LAYERS = len(SPANS)
# It is told, from -1 to 1, how strict to be, and how far to lower room tone that echo covers under a voice.
WISHES = 2

# Of the weights. A matrix is (inputs, outputs).
SHAPES = {
    **{f"encoder_{tier}": (bins * FEATURES, UNITS) for tier, (_, bins) in enumerate(TIERS)},
    "band_bias": (BANDS, UNITS),
    "wish_bias": (WISHES, (LAYERS + 1) * 2 * UNITS),
    "digester": (LAYERS, UNITS, DIGEST),
    "surveyor": (LAYERS, BANDS * DIGEST, OVERVIEW),
    "adviser": (LAYERS, OVERVIEW, BANDS * DIGEST),
    "neighbours": (LAYERS, BANDS, BANDS),
    "expander": (LAYERS, 4 * UNITS + DIGEST, 2 * UNITS),
    "expander_bias": (LAYERS, 2 * UNITS),
    "reducer": (LAYERS, UNITS, UNITS),
    "widener": (UNITS, 2 * UNITS),
    "widener_bias": (BANDS, 2 * UNITS),
    **{f"decoder_{tier}": (2 * UNITS, bins * ANSWERS) for tier, (_, bins) in enumerate(TIERS)},
    "answer_bias": (ANSWERS,),
    "detector": (OVERVIEW, 1),
    "detector_bias": (1,),
}


def infer(
    xp: ModuleType, weights: Mapping[str, Array], features: Array, wishes: Array
) -> tuple[Array, Array]:
    """The answers (recording, frame, bin, answer), and the logit (recording, frame) that someone talks."""
    frames, codes = features.shape[:2], []
    for tier, (bands, bins) in enumerate(TIERS):
        own, features = features[:, :, : bands * bins], features[:, :, bands * bins :]
        codes.append(_times(own.reshape(*frames, bands, -1), weights[f"encoder_{tier}"]))
    units = xp.concatenate(codes, 2) + weights["band_bias"]
    wished = (wishes @ weights["wish_bias"]).reshape(len(wishes), 1, 1, LAYERS + 1, -1)
    for layer, span in enumerate(SPANS):
        now = _normalised(units)
        digests = _times(now, weights["digester"][layer]).reshape(*frames, -1)
        overview = _times(digests, weights["surveyor"][layer]).clip(min=0)
        advice = _times(overview, weights["adviser"][layer]).reshape(*frames, BANDS, DIGEST)
        beside = weights["neighbours"][layer] @ now
        seen = xp.concatenate([shifted(xp, now, span), now, shifted(xp, now, -span), beside, advice], 3)
        wide = _times(seen, weights["expander"][layer]) + (
            weights["expander_bias"][layer] + wished[..., layer, :]
        )
        units = units + _times(wide[..., :UNITS] * wide[..., UNITS:].clip(min=0), weights["reducer"][layer])
    wide = _times(_normalised(units), weights["widener"]) + (weights["widener_bias"] + wished[..., -1, :])
    wide, answers = wide.clip(min=0), []
    for tier, (bands, _) in enumerate(TIERS):
        own, wide = wide[:, :, :bands], wide[:, :, bands:]
        answers.append(_times(own, weights[f"decoder_{tier}"]).reshape(*frames, -1, ANSWERS))
    talking = _times(overview, weights["detector"]) + weights["detector_bias"]
    return xp.concatenate(answers, 2) + weights["answer_bias"], talking[..., 0]


def _times(values: Array, matrix: Array) -> Array:
    """As one product, which numpy would not make of it."""
    return (values.reshape(-1, len(matrix)) @ matrix).reshape(*values.shape[:-1], -1)


def _normalised(units: Array) -> Array:
    return units * ((units * units).mean(3)[..., None] + 1e-5) ** -0.5
