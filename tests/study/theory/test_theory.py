import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import toeplitz

from echocfb import theory
from echocfb.errors import EchoCfbError


def db(power):
    return 10 * np.log10(power)


def settled(steps=(0.08, 0.005), **changes):
    return theory.steady_state(steps, **{"taps": 10, "input_variance": 1, "noise_variance": 1e-2} | changes)


def curve(steps=(0.05, 0.005), taps=10, correlation=0.0, **changes):
    arguments = {
        "path": np.full(taps, taps**-0.5),
        "covariance": toeplitz(correlation ** np.arange(taps)),
        "noise_variance": 1e-2,
        "samples": 4000,
        "supervisor_step": 200,
        "cycle_samples": 50,
    }
    return theory.transient(steps, **arguments | changes)


@pytest.mark.parametrize(
    ("walk", "emse_db", "step"), [(1e-4, -17.91, 0.062), (1e-5, -24.32, 0.027), (1e-6, -29.78, 0.0095)]
)
def test_tracking_settles_at_the_optimal_step(walk, emse_db, step):
    result = settled(walk_variance=walk)
    assert db(result.emse) == pytest.approx(emse_db, abs=0.01)
    assert result.step == result.optimal_step == pytest.approx(step, rel=0.01)
    assert theory.equivalent_step((0.08, 0.005), result.mixing_weight) == pytest.approx(result.step)


def test_a_fixed_path_drives_the_weight_to_the_activations_limit():
    result = settled((0.01, 0.002), noise_variance=1e-3)
    assert db(result.emse) == pytest.approx(-49.65, abs=0.01)
    assert result.mixing_weight == pytest.approx(0.018, abs=1e-4)
    assert result.optimal_mixing_weight == pytest.approx(-0.25)


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.floats(-9, -3), st.floats(-5, -1), st.floats(0.007, 0.078))
def test_no_lone_filter_between_the_steps_beats_the_combination(walk_exponent, noise_exponent, step):
    scene = {"walk_variance": 10**walk_exponent, "noise_variance": 10**noise_exponent}
    assert settled(**scene).emse <= settled(step, **scene).emse * (1 + 1e-9)


def test_a_hierarchy_reaches_steps_that_its_fastest_pair_cannot():
    assert theory.equivalent_step((0.4, 0.2, 0.1), (0.5, 0.25)) == pytest.approx(0.2625)
    assert db(settled((0.08, 0.005, 0.0005)).emse) < db(settled().emse) - 4


@pytest.mark.parametrize(
    ("changes", "emse_db"),
    [
        ({"supervisor_step": 270, "cycle_samples": 90}, -35.61),
        ({"cycle_samples": None}, -35.74),
        ({"taps": 7}, -37.12),
        ({"correlation": 0.7, "supervisor_step": 250, "cycle_samples": 100, "samples": 5000}, -35.60),
        (
            {
                "steps": (0.05, 0.01),
                "taps": 7,
                "supervisor_step": 2,
                "cycle_samples": 80,
                "activation": theory.AFFINE,
            },
            -35.08,
        ),
    ],
)
def test_the_learning_curve_starts_at_the_echo_and_ends_at_the_known_value(changes, emse_db):
    result = curve(**changes)
    assert result.mixing_weight[0] == pytest.approx(0.5)
    assert db(result.emse[0]) > -0.01
    assert db(result.emse[-1000:].mean()) == pytest.approx(emse_db, abs=0.02)


@pytest.mark.parametrize("cycle", [1, 50, None])
@pytest.mark.parametrize(("activation", "step"), [(theory.CONVEX, 200), (theory.AFFINE, 0.5)])
def test_corollary_1_equals_theorem_2_for_white_input(cycle, activation, step):
    shared = {
        "path": np.linspace(0.5, -0.2, 7),
        "noise_variance": 1e-2,
        "samples": 1500,
        "supervisor_step": step,
        "cycle_samples": cycle,
        "activation": activation,
        "walk_variance": 1e-7,
    }
    general = theory.transient((0.03, 0.005), covariance=1.5 * np.eye(7), **shared)
    white = theory.white_transient((0.03, 0.005), input_variance=1.5, **shared)
    assert np.abs(db(white.emse / general.emse)).max() < 1e-8
    assert white.state_variance.min() >= 0


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: settled((0.2, 0.01)), "unstable"),
        (lambda: settled((2.0, 0.1), components="nlms"), "unstable"),
        (lambda: settled((0.005, 0.08)), "fastest filter first"),
        (lambda: settled(()), "empty"),
        (lambda: settled(noise_variance=-1), "noise_variance"),
        (lambda: settled(input_variance=math.nan), "input_variance"),
        (lambda: settled(taps=2.5), "taps"),
        (lambda: settled(components="kalman"), "covers lms and nlms"),
        (lambda: settled((0.01, 0.002), activation=theory.AFFINE), "does not apply"),
        (lambda: curve((0.17, 0.01)), "unstable"),
        (lambda: curve((0.05, 0.01, 0.001)), "two filters"),
        (lambda: curve(covariance=np.eye(3)), "10 by 10"),
        (lambda: curve(covariance=-np.eye(10)), "positive"),
        (lambda: curve(covariance=np.tri(10)), "symmetric"),
        (lambda: curve(path=[math.inf] * 10), "infinity"),
        (lambda: curve(cycle_samples=0), "cycle_samples"),
        (lambda: theory.equivalent_step((0.4, 0.2, 0.1), 0.5), "2 mixing weights"),
        (lambda: theory.Activation(math.sin, math.cos, math.sin, 0, 3), "slope"),
    ],
)
def test_input_outside_a_theorem_is_refused_with_the_cause(call, cause):
    with pytest.raises(EchoCfbError, match=cause):
        call()
