"""Score echocfb, SpeexDSP and AEC3 on a folder of recordings: `python -m tools.compare FOLDER`."""

import json
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import click

from echocfb import EchoCfbError
from echocfb.evaluation.material import Material
from tools.ablation import ablated_systems, erle_after_room_change_db
from tools.material import material_options
from tools.peers import Aec3, Speex, System, Untouched, echocfb_with
from tools.scoring import COLUMNS, KINDS, Clip, Scores, load_clips, run_clip, score_clip, summarise
from tools.tables import print_table

SYSTEMS: dict[str, System] = {
    "untouched": Untouched,
    "speex-linear": partial(Speex, preprocess=False),
    "speex": Speex,
    "aec3": Aec3,
    "echocfb-linear": echocfb_with(suppress=False),
    "echocfb": echocfb_with(),
}
SPEED = "times real time"
ROOM_CHANGE = "ERLE 2 to 6 s after"
DECIMALS = {"ERLE": 1, "settled ERLE": 1, "STOI": 3, SPEED: 0, ROOM_CHANGE: 1}


def compare(systems: Mapping[str, System], clips: Sequence[Clip]) -> dict[str, Any]:
    """Every system's figures by clip, over all clips and over the moving ones."""
    by_clip: dict[str, dict[str, Scores]] = {name: {} for name in systems}
    spent_s = dict.fromkeys(systems, 0.0)
    for number, clip in enumerate(clips, start=1):
        click.echo(f"{number}/{len(clips)} {clip.name}", err=True)
        for name, system in systems.items():  # in turns, so that all meet the same load
            output, clip_spent_s = run_clip(system, clip)
            by_clip[name][clip.name] = score_clip(clip, output) | _speed([clip], clip_spent_s)
            spent_s[name] += clip_spent_s
    return {
        name: {
            "all": summarise(scores.values()) | _speed(clips, spent_s[name]),
            "moving": summarise(scores[clip.name] for clip in clips if clip.moving),
            "clips": scores,
        }
        for name, scores in by_clip.items()
    }


def print_results(results: Mapping[str, Any]) -> None:
    for name, result in results.items():
        _print_scores(f"{name}, by clip", "Clip", result["clips"])
    titles = {"all": "All clips", "moving": "Moving clips", "room change": "Change of room"}
    for part, title in titles.items():
        _print_scores(title, "System", {name: result.get(part, {}) for name, result in results.items()})


def _print_scores(title: str, first_column: str, rows: Mapping[str, Scores]) -> None:
    columns = [name for name in (*COLUMNS, SPEED, ROOM_CHANGE) if any(name in row for row in rows.values())]
    cells = [
        [name, *(f"{row[key]:.{DECIMALS.get(key, 2)}f}" if key in row else "" for key in columns)]
        for name, row in rows.items()
    ]
    if columns:
        print_table(title, [first_column, *columns], cells)


def _speed(clips: Sequence[Clip], spent_s: float) -> Scores:
    audio_s = sum(len(clip.mic) / clip.sample_rate for clip in clips)
    return {SPEED: audio_s / spent_s} if spent_s else {}


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--system", "names", multiple=True, type=click.Choice(list(SYSTEMS)), help="Default: all.")
@click.option("--kind", "kinds", multiple=True, type=click.Choice(KINDS), help="Default: all.")
@click.option("--half", type=click.Choice(["a", "b"]), help="Half of the devices: tune on one only.")
@click.option("--ablation", is_flag=True, help="Compare echocfb's topologies, on the linear output.")
@click.option("--json", "json_path", type=click.Path(dir_okay=False, path_type=Path), help="Save it all.")
@material_options
def main(
    folder: Path,
    names: Sequence[str],
    kinds: Sequence[str],
    half: str | None,
    ablation: bool,
    json_path: Path | None,
    material: Material,
) -> None:
    systems = {name: SYSTEMS[name] for name in names or (() if ablation else SYSTEMS)}
    if ablation:
        systems |= ablated_systems()
    try:
        clips = load_clips(folder, kinds or KINDS, half)
        if not clips:
            raise EchoCfbError(f"{folder} has no such clips")
        results = compare(systems, clips)
    except EchoCfbError as error:
        raise click.ClickException(str(error)) from error
    if ablation:
        for name, erle_db in erle_after_room_change_db(systems, material).items():
            results[name]["room change"] = {ROOM_CHANGE: erle_db}
    print_results(results)
    if json_path:
        json_path.write_text(json.dumps({"format": 1, "systems": results}, indent=1))


if __name__ == "__main__":
    main()
