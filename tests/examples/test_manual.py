"""What docs/subscribing.md and docs/maker.md show is what happens."""

import json
import re
import sys

import pytest

from online_bci.client import DEFAULT_ENDPOINT
from tests.subscribing import SCHEMA, Publisher, running
from tests.support import ROOT

PAGE = (ROOT / "docs/subscribing.md").read_text("utf-8")
GUIDE = (ROOT / "docs/maker.md").read_text("utf-8")


def blocks(language, page=PAGE):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page)


@pytest.mark.parametrize("code", blocks("python", GUIDE + PAGE), ids=["game loop", "script"])
def test_a_snippet_shows_the_command_and_its_end(code):
    with Publisher() as publisher:
        code = code.replace(DEFAULT_ENDPOINT, publisher.endpoint)
        with running(sys.executable, "-u", "-c", code) as program:
            program.expect("feet")
            publisher.state = None
            program.expect("None")


def test_the_frame_shown_is_valid_and_every_key_and_status_has_a_row():
    (example,) = blocks("json")
    SCHEMA.validate(json.loads(example))
    keys = SCHEMA.schema["properties"]
    first_cells = " ".join(re.findall(r"(?m)^\| (`[^|]*)\|", PAGE))
    assert {*keys, *keys["status"]["enum"]} <= set(re.findall(r"\w+", first_cells))
