"""Decides which audio tracks hold the two sides, and explains the choice to a user who has not made it."""

from collections.abc import Sequence

from echocfb.errors import EchoCfbError
from echocfb.files.sides.track_order import suggest_order
from echocfb.files.source import Recording, Track


class TracksNotChosenError(EchoCfbError):
    """`flags` would choose them. The command that was run can finish the message with itself."""

    def __init__(self, problem: str, flags: str) -> None:
        super().__init__(problem, flags)
        self.problem, self.flags = problem, flags

    def __str__(self) -> str:
        return f"{self.problem} {self.flags}"


def choose_one(recording: Recording, number: int | None, flag: str) -> tuple[int, list[str]]:
    """The track of a file that holds one side, and any warning."""
    _check_number(recording, number, flag)
    if number or len(recording.tracks) == 1:
        return number or 1, []
    return 1, [
        f"only the first audio track of {recording.name} was used, and the others were ignored; "
        f"choose with {flag}: {listed(recording.tracks)}"
    ]


def choose_both(recording: Recording, mic: int | None, reference: int | None) -> tuple[int, int]:
    """The microphone's and the reference's, in a file of several tracks."""
    _check_number(recording, mic, "--mic-track")
    _check_number(recording, reference, "--reference-track")
    if mic and reference:
        return mic, reference
    others = [track.number for track in recording.tracks if track.number not in (mic, reference)]
    if len(others) == 1:
        return mic or others[0], reference or others[0]
    problem = f"{recording.name} has {len(recording.tracks)} audio tracks: {listed(recording.tracks)}."
    if order := suggest_order(recording, mic, reference):
        problem += (
            f" The sound suggests that track {order[0]} is the microphone, with an echo of track {order[1]}."
        )
    else:
        problem += " The sound does not show which is the microphone and which is what was played."
    numbers = order or (mic or "N", reference or "M")
    raise TracksNotChosenError(
        f"{problem} Choose with:", f"--mic-track {numbers[0]} --reference-track {numbers[1]}"
    )


def listed(tracks: Sequence[Track]) -> str:
    return "; ".join(map(_described, tracks))


def _described(track: Track) -> str:
    title = "".join(letter if letter.isprintable() else " " for letter in track.title)
    channels = "1 channel" if track.channels == 1 else f"{track.channels} channels"
    return f'{track.number} "{title}", {channels}' if title else f"{track.number} (no title), {channels}"


def _check_number(recording: Recording, number: int | None, flag: str) -> None:
    if number is not None and not 1 <= number <= len(recording.tracks):
        has = (
            "only one audio track" if len(recording.tracks) == 1 else f"the tracks {listed(recording.tracks)}"
        )
        raise EchoCfbError(f"{flag} {number}: {recording.name} has {has}")
