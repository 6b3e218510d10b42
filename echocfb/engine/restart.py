"""Lets an engine begin another stream with all that it has learned."""

import numpy as np

from echocfb.alignment.aligned_reference import AlignedReference
from echocfb.alignment.correlation import Whitened
from echocfb.combination.per_sample.delay_line import DelayLine
from echocfb.combination.per_sample.filter_bank import FilterBank
from echocfb.compiled import State
from echocfb.dsp.history import History
from echocfb.dsp.mic_delay import MicDelay
from echocfb.dsp.recursion import Recursion
from echocfb.engine.block_engine import BlockEngine
from echocfb.engine.control.states import Controller
from echocfb.engine.models.echo_model import EchoModel
from echocfb.engine.models.extension import Extension
from echocfb.engine.models.extensions import Extensions
from echocfb.engine.observers.predictor import Predictor
from echocfb.engine.sample_engine import SampleEngine
from echocfb.engine.signals import Signals
from echocfb.engine.subtraction import Subtraction
from echocfb.suppression.background import Background
from echocfb.suppression.powers import Powers
from echocfb.suppression.synthesis import Synthesis

# The fields that hold the stream's recent sound, or a place in it. All others hold what was learned.
SOUND: dict[type[State], tuple[str, ...]] = {
    MicDelay: ("held",),
    Signals: ("filled",),
    History: ("samples",),
    Recursion: ("first", "second"),
    Whitened: ("spectra", "activity"),
    Predictor: ("frame", "spectra"),
    Controller: ("onset_blocks",),
    AlignedReference: ("frames", "spectra"),
    EchoModel: ("recent_errors",),
    Extension: ("target",),
    Extensions: ("mic",),
    Subtraction: ("errors",),
    DelayLine: ("values", "overlaps", "energy"),
    FilterBank: ("gains", "ahead"),
    Powers: ("mic_frame", "error_frame", "reference_history"),
    Background: ("mic_blocks",),
    Synthesis: ("carried",),
    BlockEngine: ("output",),
    SampleEngine: ("errors", "output", "late_linear"),
}


def forget_sound(state: State) -> None:
    """Leave it, and all that it holds, as after a silence in which nothing was forgotten."""
    for name, value in state.__getstate__().items():
        if name not in SOUND.get(type(state), ()):
            for part in value if isinstance(value, list) else [value]:
                if isinstance(part, State):
                    forget_sound(part)
        elif not isinstance(value, np.ndarray):
            setattr(state, name, 0)
        elif value.any():  # Reserved memory must stay untouched.
            value[...] = 0
