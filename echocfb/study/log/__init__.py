"""Follows the filters through a recording, and sets what they did beside what theory predicts."""

from echocfb.study.log.session import Study

__all__ = ["Study"]
