"""The public path of `Study`, which lives in `echocfb.erle_log`."""

from echocfb.erle_log import Study

__all__ = ["Study"]
