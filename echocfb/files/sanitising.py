"""Keeps samples that are not sound away from everything that reads a recording."""

import numpy as np

from echocfb.errors import EchoCfbError
from echocfb.files.source import Blocks, Source

OVERRANGE_LIMIT = 1e6  # float files may exceed full scale; beyond this it is garbage, whose square overflows


def sanitised(source: Source, blocks: Blocks) -> Blocks:
    """A reading of the source, with silence for samples that a resampler would smear."""
    warning = (
        f"{source.name} holds samples that are NaN, infinite or absurdly large; they were taken as silence"
    )
    try:
        for block in blocks:
            is_sound = np.abs(block) <= OVERRANGE_LIMIT
            if not is_sound.all():
                block = np.where(is_sound, block, np.float32(0))
                if warning not in source.warnings:
                    source.warnings.append(warning)
            yield block
    except OSError as error:
        raise EchoCfbError(f"cannot read {source.name}: {error.strerror or error}") from error
