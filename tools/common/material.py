"""Command-line options that make generated scenes from real speech and measured rooms."""

from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

import click

from echocfb import EchoCfbError
from echocfb.study.evaluation.material import Material, read_recordings

FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)


def material_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add --speech, --rooms and --room-names, and hand the command one `material`."""

    @click.option("--speech", type=FOLDER, help="Dry speech for generated scenes. Default: bundled voices.")
    @click.option("--rooms", type=FOLDER, help="Impulse responses for them. Default: simulated rooms.")
    @click.option("--room-names", default="*", help="Only the responses that match, such as '*meeting*'.")
    @wraps(command)
    def with_material(speech: Path | None, rooms: Path | None, room_names: str, **others: Any) -> None:
        try:
            material = Material(
                read_recordings(speech) if speech else (), read_recordings(rooms, room_names) if rooms else ()
            )
        except EchoCfbError as error:
            raise click.ClickException(str(error)) from error
        command(material=material, **others)

    return with_material
