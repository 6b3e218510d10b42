"""The pushed reference: its queue, and the canceller that draws on it."""

from echocfb.push_canceller.canceller import PushCanceller as PushCanceller
