"""What the paper predicts for a combination of filters. The public path of `echocfb.study.theory`."""

from echocfb.study.theory import (
    AFFINE,
    CONVEX,
    Activation,
    KalmanBlock,
    KalmanEmse,
    KalmanMoments,
    LearningCurve,
    SteadyState,
    equivalent_step,
    kalman_step,
    steady_state,
    transient,
    white_transient,
)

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
