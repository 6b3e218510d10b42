"""What files, the log and tools may see of an engine between calls. Nothing can be changed through it."""

from collections.abc import Sequence
from typing import Any, TypeVar, cast

import numpy as np

from echocfb.combination.per_sample.transversal import TransversalCombination
from echocfb.compiled import State
from echocfb.engine.block_engine import BlockEngine
from echocfb.engine.control.states import TRACKING
from echocfb.engine.models.echo_model import EchoModel
from echocfb.engine.models.echo_models import foreground
from echocfb.engine.models.extension import IDLE, IN_USE
from echocfb.engine.sample_engine import SampleEngine
from echocfb.engine.signals import held_mic
from echocfb.settings import Settings
from echocfb.suppression.suppressor import Suppressor

Value = TypeVar("Value")


class _ReadOnly:
    def __init__(self, state: State) -> None:
        self.__dict__["_state"] = state

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._state, name)
        if not isinstance(value, int | float):  # Only scalars are replaced by kernels.
            value = self.__dict__[name] = read_only(value)
        return value

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a view cannot change {name}")


def read_only(value: Value) -> Value:
    """A state, an array or a list of states that follows the original and refuses writes."""
    if isinstance(value, np.ndarray):
        view = value.view()
        view.flags.writeable = False
        return cast(Value, view)
    if isinstance(value, list):
        return cast(Value, tuple(map(read_only, value)))
    return cast(Value, _ReadOnly(value)) if isinstance(value, State) else value


class View:
    """Of the first microphone channel. It stays valid when the canceller is reset."""

    def __init__(self, engines: Sequence[Any], settings: Settings) -> None:
        self._engines, self.settings = engines, settings
        self._views: dict[State, Any] = {}

    def _of(self, state: Any) -> Any:
        if state not in self._views:
            self._views[state] = read_only(state)
        return self._views[state]

    @property
    def block_samples(self) -> int:
        return len(self._engines[0].output)

    @property
    def filled_samples(self) -> int:
        """Of the next block."""
        return self._engines[0].signals.filled

    @property
    def lookahead_samples(self) -> int:
        return self._engines[0].signals.lookahead_samples

    @property
    def tracks_echo(self) -> bool:
        return self._engines[0].controller.echo == TRACKING

    @property
    def suppressor(self) -> Suppressor | None:
        return self._of(self._engines[0].suppressor) if self.settings.suppress else None


class BlockView(View):
    """For `kalman`. The signals are of the last block."""

    _engines: Sequence[BlockEngine]

    @property
    def foreground(self) -> EchoModel:
        return self._of(foreground(self._engines[0].models))

    @property
    def foreground_changes(self) -> int:
        return self._engines[0].models.changes

    @property
    def extensions(self) -> dict[int, tuple[EchoModel, bool]]:
        """Those that run, by slot, each with whether it is subtracted."""
        slots = enumerate(self._engines[0].extensions.slots)
        return {
            key: (self._of(slot.model), slot.stage == IN_USE) for key, slot in slots if slot.stage != IDLE
        }

    @property
    def mic(self) -> np.ndarray:
        """High-passed. It starts one sample early."""
        return self._of(self._engines[0].extensions).mic[self.block_samples - 1 :]

    @property
    def foreground_mic(self) -> np.ndarray:
        """Less the extensions' echo."""
        return read_only(held_mic(self._engines[0].signals, self.block_samples, 0))

    @property
    def linear(self) -> np.ndarray:
        return self._of(self._engines[0].subtraction).errors[self.block_samples :]

    @property
    def subtracts(self) -> bool:
        return self._engines[0].subtraction.share > 0


class SampleView(View):
    """For `lms` and `nlms`. The signals are of the block being filled."""

    _engines: Sequence[SampleEngine]

    @property
    def combination(self) -> TransversalCombination:
        return self._of(self._engines[0].model.combination)

    @property
    def bulk_delay_samples(self) -> int:
        return self._engines[0].model.bulk_delay_samples

    @property
    def reference(self) -> np.ndarray:
        """(channel, sample), as the filters got it."""
        return self._of(self._engines[0].model).aligned

    @property
    def linear(self) -> np.ndarray:
        return self._of(self._engines[0]).errors[self.block_samples :]
