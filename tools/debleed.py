"""Score `echocfb.debleed` on seeded conversations, each person in turn and then two at a time.

python -m tools.debleed --speech VOICES --rooms ROOMS --room-names '*meeting*'
"""

from pathlib import Path

import click
import numpy as np

import echocfb
from echocfb.study.evaluation.material import Material, read_recordings
from echocfb.study.evaluation.podcasts import Podcast, make_podcast, taking_turns

RATE = 16000
GAIN_RANGE_DB, LATEST_START_S = 25, 20
FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)


def scores(podcast: Podcast, rng: np.random.Generator) -> list[tuple[float, float, float, float]]:
    """For each person: the voice lost, the bleed removed, and STOI before and after while two talk."""
    from pystoi import stoi

    leads = rng.integers(LATEST_START_S * RATE, size=len(podcast.mics))
    outputs = echocfb.debleed(
        [np.pad(mic, (lead, 0)) for mic, lead in zip(podcast.mics, leads, strict=True)], RATE
    )
    rows = []
    for person, lead in enumerate(leads):
        output, both = outputs[person][lead:], podcast.talking(person) & podcast.others_talking(person)
        before, after = (
            stoi(podcast.voices[person, both], side[both], RATE) for side in (podcast.mics[person], output)
        )
        rows.append(
            (podcast.voice_loss_db(person, output), podcast.bleed_removed_db(person, output), before, after)
        )
    return rows


@click.command(help=__doc__)
@click.option("--speech", type=FOLDER, help="Dry voices. By default the bundled ones.")
@click.option("--rooms", type=FOLDER, help="Impulse responses. By default simulated rooms.")
@click.option("--room-names", default="*", show_default=True)
@click.option(
    "--people", "counts", multiple=True, type=click.IntRange(2, 8), default=(2, 3, 8), show_default=True
)
@click.option("--seeds", default=3, type=click.IntRange(min=1), show_default=True)
def main(
    speech: Path | None, rooms: Path | None, room_names: str, counts: tuple[int, ...], seeds: int
) -> None:
    material = Material(
        read_recordings(speech) if speech else (), read_recordings(rooms, room_names) if rooms else ()
    )
    click.echo(
        "| Microphones | Own voice loses (dB) | Bleed removed (dB) | STOI, raw | STOI | Least gain in STOI |"
    )
    for people in counts:
        rows = []
        for seed in range(seeds):
            rng = np.random.default_rng(seed)
            gains_db = rng.permutation(np.linspace(-GAIN_RANGE_DB, 0, people)).tolist()
            rows += scores(
                make_podcast(seed, taking_turns(people), gains_db=gains_db, material=material), rng
            )
        lost, removed, before, after = np.array(rows).T
        click.echo(
            f"| {people} | {lost.mean():.1f}, {lost.max():.1f} | {removed.mean():.0f}, {removed.min():.0f} "
            f"| {before.mean():.3f} | {after.mean():.3f} | {(after - before).min():+.3f} |"
        )


if __name__ == "__main__":
    main()
