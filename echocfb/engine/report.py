"""The statistics of one microphone channel. The kernel writes them at the end of every call."""

from echocfb.compiled import State, routine
from echocfb.engine.control.states import TRACKING, Controller
from echocfb.engine.control.status import STATUSES, reference_is_late
from echocfb.engine.observers.meters import erle_db
from echocfb.engine.observers.observers import Observers
from echocfb.stats import Stats


class Report(State):
    """The fields of `Stats`. The status is an index into STATUSES."""

    erle_db: float
    linear_erle_db: float
    has_delay: bool
    delay_ms: float
    drift_ppm: float
    mixing_weight: float
    status: int
    has_voice_probability: bool
    voice_probability: float
    sample_rate: int

    def as_stats(self) -> Stats:
        return Stats(
            erle_db=self.erle_db,
            linear_erle_db=self.linear_erle_db,
            delay_ms=self.delay_ms if self.has_delay else None,
            drift_ppm=self.drift_ppm,
            mixing_weight=self.mixing_weight,
            status=STATUSES[self.status],
            voice_probability=self.voice_probability if self.has_voice_probability else None,
        )


@routine
def report_echo(report: Report, controller: Controller, observers: Observers, delay_samples: float) -> None:
    """`delay_samples` is that of the strongest arrival in the filters."""
    meters, is_late = observers.meters, reference_is_late(controller, observers)
    report.erle_db = erle_db(meters, meters.output_energy)
    report.linear_erle_db = erle_db(meters, meters.linear_energy)
    report.has_delay = is_late or controller.echo == TRACKING
    peak_samples = observers.delay.delay_samples if is_late else delay_samples
    report.delay_ms = 1000 * (peak_samples - observers.crosstalk.lookahead_samples) / report.sample_rate


@routine
def copy_report(source: Report, target: Report) -> None:
    target.erle_db, target.linear_erle_db = source.erle_db, source.linear_erle_db
    target.has_delay, target.delay_ms, target.drift_ppm = source.has_delay, source.delay_ms, source.drift_ppm
    target.mixing_weight, target.status = source.mixing_weight, source.status
    target.voice_probability = source.voice_probability
