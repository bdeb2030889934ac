"""The process that lists the event codes of recordings, for the user to give them classes."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from online_bci.console.worker import tell, work
from online_bci.recordings.cues.codes import is_class, is_cue, is_number, usual_meaning
from online_bci.recordings.read import read_recording
from online_bci.recordings.recording import Recording

_MOST_CODES = 40  # some programs give every trial a code of its own


def codes_in(recordings: Iterable[Recording]) -> dict[str, Any]:
    """The commonest codes that could be cues, each with its count and its class if known."""
    counts, labels = Counter[str](), Counter[str]()
    for recording in recordings:
        counts.update(dict(recording.codes))
        labels.update(cue.label for cue in recording.cues if cue.label)
    found = []
    for code, count in counts.most_common():
        meaning = code if code in labels else usual_meaning(code)
        if meaning is None or is_cue(meaning):  # the others mark runs, blocks and trials' ends
            found.append((code, count, meaning if is_class(meaning) else None))
    shown = sorted(found[:_MOST_CODES], key=lambda row: _in_order(row[0]))
    return {
        "codes": [dict(zip(("code", "count", "known"), row, strict=True)) for row in shown],
        "cues": list(labels.items()),  # a code's class may depend on the file, as PhysioNet's does
        "left_off": len(found) - len(shown),
    }


def _in_order(code: str) -> tuple[bool, float, str]:
    return not is_number(code), float(code) if is_number(code) else 0.0, code


if __name__ == "__main__":
    work(lambda task: tell(result=codes_in(map(read_recording, task["recordings"]))))
