"""The package's messages in the page's words: the page has no options and no commands."""

import re

_TERMINAL_WORDS = {
    r", with --classes .*": ".",
    r"--start model": "earlier model",
    r"without --start": "from nothing",
    r"with --channel-names": "in Connect",
    r"^--channel-names": "Electrode names",
    r"--targets": "the number of targets",
    r"(?:run )?'online-bci recalibrate[^']*'": "recalibrate in Train",
    r"--decoder (\w+)": r"the \1 decoder",
    r"--false-per-minute": "budget of false commands",
}


def for_the_page(words: str) -> str:
    """Only the wording depends on this: a message that matches nothing is shown as it is."""
    for pattern, plain in _TERMINAL_WORDS.items():
        words = re.sub(pattern, plain, words)
    return words
