"""What Chamon and Lopes predict for a combination of LMS filters, and our extension to the Kalman pair.

All are pure functions. Powers are linear, not dB. Steps are listed fastest first. docs/algorithm.md has
the equations, and says where they differ from the printed ones.
"""

from echocfb.combination.activation import AFFINE, CONVEX, Activation
from echocfb.study.theory.kalman_moments import KalmanBlock, KalmanEmse, KalmanMoments, kalman_step
from echocfb.study.theory.learning_curve import LearningCurve, transient, white_transient
from echocfb.study.theory.settling import SteadyState, equivalent_step, steady_state

__all__ = [
    "AFFINE",
    "CONVEX",
    "Activation",
    "KalmanBlock",
    "KalmanEmse",
    "KalmanMoments",
    "LearningCurve",
    "SteadyState",
    "equivalent_step",
    "kalman_step",
    "steady_state",
    "transient",
    "white_transient",
]
