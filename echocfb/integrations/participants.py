"""A canceller for each microphone in a call. All have the same playback, each in a room of its own."""

from collections.abc import Hashable

from echocfb.integrations.call_canceller import CallCanceller

LEFT_AFTER_S = 120.0  # someone unheard for so long starts afresh
_NOBODY = object()


class Participants:
    """The first canceller is there before anyone is heard, as the greeting may come first."""

    def __init__(self, first: CallCanceller) -> None:
        self.calls: dict[Hashable, CallCanceller] = {_NOBODY: first}

    @property
    def first(self) -> CallCanceller:
        """Of those who are still there."""
        return next(iter(self.calls.values()))

    def canceller_of(self, participant: Hashable) -> CallCanceller:
        if participant not in self.calls:
            is_first = _NOBODY in self.calls
            self.calls[participant] = self.calls.pop(_NOBODY) if is_first else self.first.for_another_mic()
        for other, call in list(self.calls.items()):
            if other != participant and call.unheard_s > LEFT_AFTER_S:
                del self.calls[other]
        return self.calls[participant]
