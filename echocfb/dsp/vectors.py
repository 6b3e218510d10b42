"""Small operations on arrays whose length is a multiple of LANES."""

from echocfb.compiled import Floats1, Floats2, routine
from echocfb.compiled.lanes import LANES, load, load_complex, power, splat, store, total

# Far below any audio (-200 dBFS), and far above float32's denormals, which are slow on many CPUs.
# Added to whatever decays or divides.
TINY_AMPLITUDE = 1e-10
TINY_POWER = TINY_AMPLITUDE**2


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
def power_spectrum(spectrum: Floats2, powers: Floats1) -> None:
    for k in range(0, len(powers), LANES):
        store(powers, k, power(load_complex(spectrum, k)))
