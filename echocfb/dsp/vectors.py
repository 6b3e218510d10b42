"""Small operations on arrays whose length is a multiple of LANES."""

from echocfb.compiled import Floats1, routine
from echocfb.compiled.lanes import (
    LANES,
    Lanes,
    exponent,
    load,
    mantissa,
    maximum,
    minimum,
    splat,
    store,
    total,
)

# Far below any audio (-200 dBFS), and far above float32's denormals, which are slow on many CPUs.
# Added to whatever decays or divides.
TINY_AMPLITUDE = 1e-10
TINY_POWER = TINY_AMPLITUDE**2
# -80 dBFS. The one absolute level: a reference under it is dither, which no loudspeaker makes audible.
SILENT_POWER = 1e-8


@routine
def decibels(powers: Lanes) -> Lanes:
    """10 log10 of positive values, within 0.003 dB."""
    m = mantissa(powers) - 1
    return (exponent(powers) + m * (1.42459 + m * (0.16538 * m - 0.58921))) * 3.0103


@routine
def clip(values: Lanes, lowest: float, highest: float) -> Lanes:
    return minimum(maximum(values, lowest), highest)


@routine
def tanh(values: Lanes) -> Lanes:
    """Lambert's continued fraction, cut where it reaches 1. Within 1e-4."""
    x = clip(values, -4.97, 4.97)
    x2 = x * x
    return x * (135135 + x2 * (17325 + x2 * (378 + x2))) / (135135 + x2 * (62370 + x2 * (3150 + x2 * 28)))


@routine
def sigmoid(values: Lanes) -> Lanes:
    return tanh(values * 0.5) * 0.5 + 0.5


@routine
def copy(source: Floats1, target: Floats1) -> None:
    for n in range(0, len(target), LANES):
        store(target, n, load(source, n))


@routine
def dot(left: Floats1, right: Floats1) -> float:
    products = splat(0)
    for n in range(0, len(left), LANES):
        products += load(left, n) * load(right, n)
    return total(products)


@routine
def multiply(left: Floats1, right: Floats1, product: Floats1) -> None:
    for n in range(0, len(product), LANES):
        store(product, n, load(left, n) * load(right, n))


@routine
def is_muted(samples: Floats1) -> bool:
    return dot(samples, samples) <= len(samples) * TINY_POWER


@routine
def fill(target: Floats1, value: float) -> None:
    for n in range(0, len(target), LANES):
        store(target, n, splat(value))
