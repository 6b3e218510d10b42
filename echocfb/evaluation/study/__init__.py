"""Follows the filters through a recording, and sets what they did beside what theory predicts."""

from echocfb.evaluation.study.session import Study

__all__ = ["Study"]
