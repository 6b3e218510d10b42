"""A canceller's settings, checked."""

from dataclasses import dataclass, replace
from numbers import Integral, Real

from echocfb import limits
from echocfb.errors import EchoCfbError

COMPONENTS = ("kalman", "nlms", "lms")
FIRST_TAIL_MS = 256.0


@dataclass(frozen=True)
class Settings:
    """`EchoCanceller` documents the fields. The combination checks those that only it understands."""

    sample_rate: int
    mic_channels: int
    reference_channels: int
    tail_ms: float | None
    delay_ms: float | None
    mic_delay_ms: float
    suppress: bool
    strength: float
    denoise: bool
    components: str
    topology: str
    supervisor: object
    steps: object
    cycle_samples: int | None

    def __post_init__(self) -> None:
        self._check_range("sample_rate", limits.MIN_SAMPLE_RATE, limits.MAX_SAMPLE_RATE, whole=True)
        self._check_range("mic_channels", 1, limits.MAX_MIC_CHANNELS, whole=True)
        self._check_range("reference_channels", 1, limits.MAX_REFERENCE_CHANNELS, whole=True)
        if self.tail_ms is not None:
            self._check_range("tail_ms", 1000 / self.sample_rate, limits.MAX_TAIL_MS)
        self._check_range("strength", 0, 1)
        self._check_range("mic_delay_ms", 0, limits.MAX_MIC_DELAY_MS)
        if self.delay_ms is not None:
            self._check_range("delay_ms", 0 - self.mic_delay_ms, limits.MAX_DELAY_MS - self.mic_delay_ms)
        for name in ("suppress", "denoise"):
            if getattr(self, name) not in (True, False):
                raise EchoCfbError(f"{name} must be True or False, not {getattr(self, name)!r}")
        if self.denoise and not self.suppress:
            raise EchoCfbError(
                "denoise is the suppressor's work, so it excludes suppress=False (--no-suppress)"
            )
        if self.components not in COMPONENTS:
            raise EchoCfbError(f"components must be one of {', '.join(COMPONENTS)}, not {self.components!r}")

    @property
    def first_tail_ms(self) -> float:
        """The tail to start with. It may grow only if `tail_ms` is None."""
        return FIRST_TAIL_MS if self.tail_ms is None else self.tail_ms

    @property
    def mic_delay_samples(self) -> int:
        return round(self.mic_delay_ms * self.sample_rate / 1000)

    def behind_mic_delay(self) -> "Settings":
        """As an engine sees them: to it, the echo of a microphone that is held back just comes later."""
        delay_ms = self.delay_ms
        if delay_ms is not None:
            delay_ms = min(delay_ms + self.mic_delay_ms, limits.MAX_DELAY_MS)
        return replace(self, delay_ms=delay_ms, mic_delay_ms=0.0)

    def _check_range(self, name: str, lowest: float, highest: float, *, whole: bool = False) -> None:
        value = getattr(self, name)
        in_range = (
            isinstance(value, Real) and not isinstance(value, bool) and lowest <= float(value) <= highest
        )
        # Audio libraries hand out rates such as 48000.0.
        if not in_range or (whole and not isinstance(value, Integral) and value % 1):
            kind = "a whole number" if whole else "a number"
            raise EchoCfbError(f"{name} must be {kind} from {lowest:g} to {highest:g}, not {value!r}")
        object.__setattr__(self, name, int(value) if whole else float(value))
