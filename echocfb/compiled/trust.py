"""Whether a stored file may be run: only if whoever could have written it could change this program too."""

import os
import stat
import sys


def doubt_about(file: os.stat_result) -> str | None:
    """Why not, if not."""
    if not stat.S_ISREG(file.st_mode):
        return "it is not a plain file"
    if sys.platform == "win32":  # It has no such owners and modes.
        return None
    source = os.stat(__file__)
    if source.st_mode & stat.S_IWOTH:  # As on a drive that keeps no permissions.
        return None
    if file.st_uid not in (0, os.geteuid(), source.st_uid):
        return "another user owns it"
    group_may_write = source.st_mode & stat.S_IWGRP and source.st_gid == file.st_gid
    if file.st_mode & stat.S_IWOTH or (file.st_mode & stat.S_IWGRP and not group_may_write):
        return "other users can write to it"
    return None
