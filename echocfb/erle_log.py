"""The public path of `echocfb.study.log`."""

from echocfb.study.log import Study

__all__ = ["Study"]
