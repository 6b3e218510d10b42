"""Score echocfb, SpeexDSP and AEC3 on a folder of recordings: `python -m tools.compare FOLDER`."""

import json
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import click

from echocfb import EchoCfbError
from echocfb.study.evaluation.material import Material, read_recordings
from tools.common.material import FOLDER, material_options
from tools.common.peers import Aec3, AsFile, Speex, System, Untouched, echocfb_with
from tools.common.tables import print_table
from tools.quality.ablation import ablated_systems, erle_after_room_change_db
from tools.quality.scoring import COLUMNS, KINDS, Clip, Scores, load_clips, run_clip, score_clip, summarise
from tools.quality.words import (
    DEALS,
    WORD_COLUMNS,
    WordClip,
    make_word_clips,
    score_echo_alone,
    score_words,
    summarise_words,
)

SYSTEMS: dict[str, System] = {
    "untouched": Untouched,
    "speex-linear": partial(Speex, preprocess=False),
    "speex": Speex,
    "aec3": Aec3,
    "echocfb-linear": echocfb_with(suppress=False),
    "echocfb": echocfb_with(),
    "echocfb-denoise": echocfb_with(denoise=True),
    "echocfb-file": AsFile,
}
SPEED = "times real time"
ROOM_CHANGE = "ERLE 2 to 6 s after"
DECIMALS = {"ERLE": 1, "settled ERLE": 1, "STOI": 3, SPEED: 0, ROOM_CHANGE: 1}
DECIMALS |= {name: {"STOI": 3, "PESQ": 2}.get(name[:4], int("WER" in name)) for name in WORD_COLUMNS}
HALVES = ("a", "b")


def compare(systems: Mapping[str, System], clips: Sequence[Clip]) -> dict[str, Any]:
    """Every system's figures by clip, over all clips, over each half and over the moving ones."""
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
            **{half: summarise(scores[clip.name] for clip in clips if clip.half == half) for half in HALVES},
            "moving": summarise(scores[clip.name] for clip in clips if clip.moving),
            "clips": scores,
        }
        for name, scores in by_clip.items()
    }


def compare_words(system: System, clips: Sequence[WordClip]) -> dict[str, Any]:
    """The word test's figures over everything, over each half, for each deal and by clip."""
    with_voice = dict(zip(clips, score_words(system, clips), strict=True))
    alone = {echo: score_echo_alone(system, echo) for echo in dict.fromkeys(clip.echo for clip in clips)}

    def over(chosen: Iterable[WordClip]) -> Scores:
        scores = {clip: with_voice[clip] for clip in chosen}
        return summarise_words([*scores.values(), *(alone[echo] for echo in {clip.echo for clip in scores})])

    return {
        "words": over(clips),
        **{f"words {half}": over(clip for clip in clips if clip.echo.half == half) for half in HALVES},
        **{f"words deal {deal}": over(clip for clip in clips if clip.deal == deal) for deal in DEALS},
        "word clips": {echo.name: over(clip for clip in clips if clip.echo is echo) for echo in alone},
    }


def print_results(results: Mapping[str, Any]) -> None:
    for name, result in results.items():
        _print_scores(f"{name}, by clip", "Clip", result["clips"])
    titles = {"all": "All clips", "a": "Half a", "b": "Half b", "moving": "Moving clips"}
    titles |= {"words": "Words", "words a": "Words, half a", "words b": "Words, half b"}
    titles |= {f"words deal {deal}": f"Words, deal {deal}" for deal in DEALS}
    titles |= {"room change": "Change of room"}
    for part, title in titles.items():
        _print_scores(title, "System", {name: result.get(part, {}) for name, result in results.items()})


def _print_scores(title: str, first_column: str, rows: Mapping[str, Scores]) -> None:
    known = (*COLUMNS, SPEED, *WORD_COLUMNS, ROOM_CHANGE)
    columns = [name for name in known if any(name in row for row in rows.values())]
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
@click.option("--half", type=click.Choice(HALVES), help="Half of the devices: tune on one only.")
@click.option("--words", type=FOLDER, help="Add the word test, with the voices in this folder.")
@click.option("--ablation", is_flag=True, help="Compare echocfb's topologies, on the linear output.")
@click.option("--json", "json_path", type=click.Path(dir_okay=False, path_type=Path), help="Save it all.")
@material_options
def main(
    folder: Path,
    names: Sequence[str],
    kinds: Sequence[str],
    half: str | None,
    words: Path | None,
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
        if words:
            # A clip keeps its voices when only one half is scored.
            word_clips = make_word_clips(load_clips(folder, ["far"]), read_recordings(words))
            chosen = [clip for clip in word_clips if half in (None, clip.echo.half)]
            for name, system in systems.items():
                click.echo(f"words: {name}", err=True)
                results[name] |= compare_words(system, chosen)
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
