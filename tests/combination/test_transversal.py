import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from echocfb import theory
from echocfb.combination import Combination, Supervisor, VariableStep
from echocfb.combination.per_sample.transversal import cancel_samples, make_transversal, realign
from echocfb.compiled import kernel
from echocfb.errors import EchoCfbError

ARCTANGENT = theory.Activation(
    lambda a: 0.5 + math.atan(a - 1) / math.pi,
    lambda a: 1 / (math.pi * (1 + (a - 1) ** 2)),
    lambda a: -2 * (a - 1) / (math.pi * (1 + (a - 1) ** 2) ** 2),
    lower=-19,
    upper=21,
)
SUPERVISORS = {
    "convex": Supervisor(20),
    "affine": Supervisor(0.3, theory.AFFINE),
    "normalized convex": Supervisor(2, normalized=True, beta=0.3, epsilon=1e-2),
    "normalized affine": Supervisor(0.02, theory.AFFINE, normalized=True, beta=0.3, epsilon=1e-2),
    "arctangent": Supervisor(50, ARCTANGENT),
}


def db(signal):
    return 10 * np.log10(np.mean(np.square(signal, dtype=float)))


def identification(taps, samples, channels=1, noise=0.1, seed=0):
    rng = np.random.default_rng(seed)
    path = rng.standard_normal((taps, channels)) / np.sqrt(taps * channels)
    reference = rng.standard_normal((samples, channels)).astype(np.float32)
    echo = sum(np.convolve(reference[:, c], path[:, c])[:samples] for c in range(channels))
    return (echo + noise * rng.standard_normal(samples)).astype(np.float32), reference, path


def plain_combination(mic, reference, taps, steps, normalized, topology, rule, cycle):
    """The paper's steps in float64, one at a time. More than two filters form a chain."""
    f = rule.activation
    u = np.zeros((taps, reference.shape[1]))
    w = np.zeros((len(steps), u.size))
    a, p = [f.start] * (len(steps) - 1), [0.0] * (len(steps) - 1)

    def mix(values, first=0):
        if first == len(a):
            return values[first]
        return f.value(a[first]) * values[first] + (1 - f.value(a[first])) * mix(values, first + 1)

    errors = []
    for i, d in enumerate(mic.astype(float)):
        u = np.vstack([reference[i], u[:-1]])
        x = u.ravel()
        y = w @ x
        errors.append(d - mix(y))
        if topology == "feedback" and i % cycle == 0:
            w[:] = mix(w)
        for n in range(len(a)):
            e = d - mix(y, n)
            p[n] = rule.beta * e**2 + (1 - rule.beta) * p[n]
            gain = rule.step / (p[n] + rule.epsilon) if rule.normalized else rule.step
            a[n] = np.clip(a[n] + gain * e * (y[n] - mix(y, n + 1)) * f.slope(a[n]), f.lower, f.upper)
        old_fast = w[0].copy()
        w += np.outer(np.array(steps) * (d - w @ x), x / (x @ x) if normalized else x)
        if topology == "leakage" and f.value(a[0]) >= 0.98:
            w[1] = 0.6 * old_fast + 0.4 * w[1]
        if topology == "handover" and f.value(a[0]) >= 0.98 and i % cycle == 0:
            w[1] = w[0]
    return np.array(errors), mix(w).reshape(u.shape)


@kernel
def cancel_stretch(state, mic, reference, error, start, stop):
    cancel_samples(state, mic, reference, error, start, stop)


@kernel
def move(state, shift_samples, history):
    realign(state, shift_samples, history)


def stream(state, mic, reference, cuts=()):
    error, by_channel = np.zeros_like(mic), np.ascontiguousarray(reference.T)
    edges = [0, *sorted(cuts), len(mic)]
    for index in range(len(edges) - 1):
        cancel_stretch(state, mic, by_channel, error, edges[index], edges[index + 1])
    return error


def build(components="nlms", taps=64, channels=1, **options):
    return make_transversal(
        components=components, taps=taps, reference_channels=channels, sample_rate=8000, **options
    )


@pytest.mark.parametrize(("topology", "final_a"), [("feedback", 0.251228), ("independent", 0.805462)])
def test_five_samples_end_at_the_exact_values(topology, final_a):
    pair = Combination(
        (0.4, 0.1), taps=1, reference_channels=2, supervisor=Supervisor(1), cycle_samples=2, topology=topology
    )
    pair.run([1, 2, 1, 3, -1], [(1, 0), (1, 1), (-1, 2), (2, 1), (1, -1)])
    if topology == "feedback":
        assert pair.coefficients[0] == pytest.approx((0.849404, 1.424231), abs=1e-6)
    assert pair.run([0], [(0, 0)]).supervisor_state[0] == pytest.approx(final_a, abs=1e-6)


@pytest.mark.parametrize("supervisor", SUPERVISORS)
@pytest.mark.parametrize("topology", ["independent", "feedback", "leakage", "handover"])
@pytest.mark.parametrize(("components", "steps"), [("lms", (0.02, 0.002)), ("nlms", (0.5, 0.05))])
def test_the_kernel_matches_plain_numpy(components, steps, topology, supervisor):
    mic, reference, _ = identification(21, 1200)
    rule = SUPERVISORS[supervisor]
    expected, taps = plain_combination(mic, reference, 21, steps, components == "nlms", topology, rule, 7)
    pair = Combination(
        steps, taps=21, components=components, topology=topology, supervisor=rule, cycle_samples=7
    )
    assert np.abs(pair.run(mic, reference).error - expected).max() < 1e-4
    assert np.abs(pair.coefficients - taps[:, 0]).max() < 1e-4


@pytest.mark.parametrize("cycle", [1, 30])
@pytest.mark.parametrize("steps", [(0.01,), (0.02, 0.008, 0.002), (0.02, 0.01, 0.004, 0.001)])
def test_lone_filters_and_hierarchies_match_plain_numpy_in_stereo(steps, cycle):
    mic, reference, _ = identification(9, 900, channels=2)
    expected, _ = plain_combination(mic, reference, 9, steps, False, "feedback", Supervisor(20), cycle)
    state = build("lms", 9, 2, steps=steps, supervisor=Supervisor(20), cycle_samples=cycle)
    assert np.abs(stream(state, mic, reference) - expected).max() < 1e-4


def test_vss_matches_kwong_and_johnston():
    mic, reference, _ = identification(10, 1000)
    trace = Combination((0.08, 0.005), taps=10, supervisor=VariableStep()).run(mic, reference)
    w, mu, padded = np.zeros(10), 0.08, np.pad(reference[:, 0], (9, 0))
    for i, d in enumerate(mic):
        e = d - w @ padded[i : i + 10]
        assert (trace.error[i], trace.equivalent_step[i]) == pytest.approx((e, mu), abs=1e-4)
        w += mu * e * padded[i : i + 10]
        mu = np.clip(0.95 * mu + 0.1 * e**2, 0.005, 0.08)


def test_feedback_at_every_sample_is_one_filter_with_the_equivalent_step():
    mic, reference, _ = identification(10, 500)
    trace = Combination((0.05, 0.005), taps=10, supervisor=Supervisor(100), cycle_samples=1).run(
        mic, reference
    )
    w, padded = np.zeros(10), np.pad(reference[:, 0], (9, 0))
    for i in range(499):
        e = mic[i] - w @ padded[i : i + 10]
        assert trace.error[i] == pytest.approx(e, abs=1e-4)
        w += trace.equivalent_step[i + 1] * e * padded[i : i + 10]


@settings(max_examples=20)
@given(st.lists(st.integers(0, 4000), max_size=12), st.sampled_from(["lms", "nlms"]))
def test_the_output_is_identical_however_the_stream_is_cut(cuts, components):
    mic, reference, _ = identification(40, 4000, channels=2, noise=0.01)
    mic[2000:2400] += 3 * np.sin(np.arange(400))  # Makes the guard act.
    whole = stream(build(components, 40, 2), mic, reference)
    assert np.array_equal(stream(build(components, 40, 2), mic, reference, cuts), whole)


def test_a_pickled_combination_carries_on_identically():
    mic, reference, _ = identification(64, 3000)
    pair = Combination((0.5, 0.1), taps=64, components="nlms")
    pair.run(mic[:1500], reference[:1500])
    copy = pickle.loads(pickle.dumps(pair))
    rest = mic[1500:], reference[1500:]
    assert np.array_equal(copy.run(*rest).error, pair.run(*rest).error)


@pytest.mark.parametrize("shift", [-13, 0, 20])
def test_realigning_keeps_what_was_learned(shift):
    mic, reference, _ = identification(20, 6000, channels=2, noise=1e-3)
    mic = np.roll(mic, 25)
    state = build(taps=64, channels=2)
    stream(state, mic[:5000], reference[:5000])
    shifted = np.roll(reference, shift, axis=0)
    move(state, shift, np.ascontiguousarray(shifted[5000 - 64 : 5000].T))
    assert db(stream(state, mic[5000:5100], shifted[5000:5100])) < -55


@pytest.mark.parametrize("level", [0.03, 1.0])
def test_default_lms_steps_suit_quiet_and_full_scale_audio(level):
    mic, reference, _ = identification(64, 8000, noise=1e-3)
    assert db(stream(build("lms"), level * mic, level * reference)[-1000:]) < db(level * mic) - 50


def test_an_unstable_lms_step_restarts_the_filters_and_never_overflows():
    mic, reference, _ = identification(64, 2000)
    state = build("lms", steps=(1.0, 0.1))
    assert np.isfinite(stream(state, mic, reference)).all()
    assert state.restarts > 0


@pytest.mark.parametrize("components", ["lms", "nlms"])
@pytest.mark.parametrize("silent", ["mic", "both"])
def test_silence_leaves_no_denormals(components, silent):
    mic, reference, _ = identification(32, 400_000)
    mic[2000:] = 0
    reference[2000:] *= silent == "mic"
    state = build(components, 32)
    stream(state, mic, reference)
    groups = (state, state.bank, state.guard, state.supervisors[0])
    for value in (value for group in groups for value in group.__getstate__().values()):
        if isinstance(value, float | np.ndarray):
            sizes = np.abs(np.atleast_1d(value))
            assert ((sizes == 0) | (sizes >= np.finfo(sizes.dtype).tiny)).all()


def test_a_named_supervisor_takes_settings():
    supervisor = build(supervisor="normalized-affine:step=0.02, beta=0.9").supervisors[0]
    assert (supervisor.step, supervisor.smoothing, supervisor.highest) == (0.02, 0.9, 1.2)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"components": "rls"}, "'lms' or 'nlms'"),
        ({"steps": (2.0, 0.1)}, "unstable"),
        ({"steps": (0.1, 0.5)}, "fastest filter first"),
        ({"steps": "0.5"}, "positive number"),
        ({"steps": np.linspace(1, 0.1, 17)}, "at most 16"),
        ({"topology": "ring"}, "topology"),
        ({"cycle_samples": 0}, "cycle_samples"),
        ({"supervisor": "concave"}, "normalized-convex"),
        ({"supervisor": 3}, "Supervisor"),
        ({"supervisor": "convex:beta=1"}, "no setting 'beta'"),
        ({"supervisor": "convex:step=fast"}, "must be a number"),
        ({"supervisor": "convex:step=nan"}, "positive"),
        ({"supervisor": "vss"}, "lms"),
    ],
)
def test_bad_settings_are_refused_with_the_cause(options, cause):
    with pytest.raises(EchoCfbError, match=cause):
        build(**options)


@pytest.mark.parametrize(
    ("mic", "reference"),
    [([1, 2], [1]), ([1], [(1, 2)]), ([np.nan], [1]), ([1j], [1]), ([[1], [1, 2]], [1, 2])],
)
def test_bad_signals_are_refused(mic, reference):
    with pytest.raises(EchoCfbError, match="mic must"):
        Combination(0.1, taps=4).run(mic, reference)
