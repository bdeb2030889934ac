"""The package's messages in the page's words: the page has no options and no commands."""

import re
from typing import Any

from online_bci.calibration.verdict import rest_is_tested
from online_bci.engine.model import Model

_TERMINAL_WORDS = {
    r", with --classes .*": ".",
    r"; to go on without, [^;]*": "",  # the page has a button
    r"--start model": "earlier model",
    r"without --start": "from nothing",
    r"with --channel-names": "in Connect",
    r"^--channel-names": "Electrode names",
    r"--serial-number": "its serial number or Bluetooth name",
    r"--mac-address": "its Bluetooth address",
    r"--ip-address": "its IP address",
    r"--targets": "the number of targets",
    r", or confirm with --other-person": "",
    r"run 'online-bci recalibrate[^']*'": "recalibrate in Train",
    r"'online-bci recalibrate[^']*'": "Recalibrate in Train",
    r"'online-bci choose[^']*'": "the board in Use",
    r"record some rest for 'evaluate --idle'": "record for longer with Rest among the classes",
    r" If only a few have failed, see --tolerate-bad\.": "",
    r"--decoder (\w+)": r"the \1 decoder",
    r"--false-per-minute": "budget of false commands",
}


def for_the_page(words: str) -> str:
    """Only the wording depends on this: a message that matches nothing is shown as it is."""
    for pattern, plain in _TERMINAL_WORDS.items():
        words = re.sub(pattern, plain, words)
    return words


def shown_scores(scores: dict[str, Any]) -> dict[str, Any]:
    """A new model's scores, as verdict.js takes them."""
    return scores | {
        "advice": for_the_page(scores["advice"]),
        "rest_tested": rest_is_tested(scores),
    }


def whose(model: Model) -> dict[str, str | None]:
    return {"person": model.person, "date": model.date}
