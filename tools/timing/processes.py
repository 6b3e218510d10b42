"""What a running process and its children use, on Linux."""

import os
import re
from contextlib import suppress
from pathlib import Path


def family(process_id: int) -> list[int]:
    """The process and its children."""
    members = [process_id]
    for path in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):  # it has just ended
            if int(_fields(int(path.name))[1]) == process_id:
                members.append(int(path.name))
    return members


def cpu_s(process_id: int) -> float:
    """Children that have ended, such as `pactl`, count too."""
    ticks = 0
    for member in family(process_id):
        with suppress(OSError):
            ticks += sum(map(int, _fields(member)[11:15]))
    return ticks / os.sysconf("SC_CLK_TCK")


def resident_mb(process_id: int) -> float:
    total_kb = 0
    for member in family(process_id):
        with suppress(OSError):
            total_kb += sum(
                map(int, re.findall(r"VmRSS:\s+(\d+)", Path(f"/proc/{member}/status").read_text()))
            )
    return total_kb / 1024


def _fields(process_id: int) -> list[str]:
    return Path(f"/proc/{process_id}/stat").read_text().rpartition(")")[2].split()
