import re

import pytest

from online_bci.board.board_file import board_of, read_board
from online_bci.errors import UserError
from tests.support import ROOT

GOOD = """\
language = "fa_IR"  # a comment with [[items]] in it
[words]
sleep = "خواب"

[[items]]
label = "می‌خواهم"
say = '''
label = "not a label"
'''

[[items]]
label = "Television"
stay = true
items = [
    "mute",
    { label = "Louder", name = "up", key = "ctrl++", say = "" },
]

[[items]]
label = "More"
[[items.items]]
label = "Call"
confirm = true
"""


def written(folder, text, encoding="utf-8"):
    path = folder / "board.toml"
    path.write_bytes(text.encode(encoding))
    return path


@pytest.mark.parametrize(
    ("encoding", "end"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r")]
)
def test_a_board_is_read_however_an_editor_saved_it(tmp_path, encoding, end):
    board = read_board(written(tmp_path, GOOD.replace("\n", end), encoding))
    assert board.commands == ("می‌خواهم", "mute", "up", "Call")
    assert (board.language, board.words["sleep"], board.words["back"]) == ("fa-IR", "خواب", "Back")
    first, television, more = board.items
    assert first.say == 'label = "not a label"\n'
    assert television.stay and not more.stay
    assert [(item.say, item.key) for item in television.items] == [("mute", None), ("", "ctrl++")]
    assert more.items[0].confirm


@pytest.mark.parametrize(
    ("right", "wrong", "line", "words"),
    [
        ('"fa_IR"', '"Persian (Iran)"', 1, "a code"),
        ("sleep =", "slep =", 3, "did you mean 'sleep'"),
        ('"خواب"', "3", 3, "text in quotes"),
        ('label = "Television"', "label = “Television”", 12, "straight quotes"),
        ('label = "Television"', "", 11, "label is missing"),
        ("stay = true", "stay =\u00a0true", 13, "no-break"),
        ('"mute"', '" rest\u00a0"', 15, "never a command"),
        ("stay = true", 'key = "a"', 13, "opens a board takes no key"),
        ('"mute"', '"rest"', 15, "never a command"),
        ('"mute"', '"take Back"', 15, "own tiles"),
        ('"Call"', '"خواب"', 22, "own tiles"),
        ('"mute"', "7", 15, "text in quotes"),
        ('name = "up"', 'name = "mute"', 16, "twice"),
        ("ctrl++", "ctrl+", 16, "not a key"),
        ('"More"', '"Television"', 20, "twice"),
        ('"Call"', '"' + "long " * 13 + '"', 22, "shorten"),
        ('"Call"', r'"a\u001b[2J"', 22, "not text"),
        ("confirm = true", 'confirm = "no"', 23, "true or false"),
        ("confirm = true", "confrim = true", 23, "did you mean 'confirm'"),
        ("confirm = true", 'say = "open', 23, "not TOML"),
        ("[[items.items]]", "[items.items]", 21, "[[items.items]]"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(tmp_path, right, wrong, line, words):
    with pytest.raises(UserError, match=rf"board.toml, line {line}: .*{re.escape(words)}"):
        read_board(written(tmp_path, GOOD.replace(right, wrong)))


def test_a_file_in_a_code_page_is_not_guessed_at(tmp_path):
    with pytest.raises(UserError, match=r"line 2: .*save the file as UTF-8"):
        read_board(written(tmp_path, 'items = ["a",\n"kyllä"]', "cp1252"))


@pytest.mark.parametrize(
    "names",
    [
        ["a"],
        ["a", "a"],
        ["é", "e\u0301"],
        ["a", "rest"],
        ["a", " "],
        ["a", ":sleep"],
        [*"abcdefghijklmnopq"],
    ],
)
def test_bad_items_are_refused(names):
    with pytest.raises(UserError):
        board_of(names)


def test_the_shipped_board_needs_no_path_and_no_desktop(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert {"yes", "no", "drink", "pain"} < set(read_board("everyday", pytest.fail).commands)
    assert read_board("yes_no").commands == ("yes", "no")
    with pytest.raises(UserError, match="or everyday"):
        read_board("evryday")


def test_the_manual_shows_a_board_that_works(tmp_path):
    (example,) = re.findall(r"(?s)```toml\n(.*?)```", (ROOT / "docs/board.md").read_text("utf-8"))
    assert "louder" in read_board(written(tmp_path, example)).commands


def test_text_as_a_mac_or_a_chat_gives_it(tmp_path):
    path, text = tmp_path / "a.toml", 'items = ["mu\u0308de", "wach"]\n'
    path.write_text(text, "utf-8")
    assert read_board(path).commands == ("m\u00fcde", "wach")
    path.write_text(f"```toml\n{text}```\n", "utf-8")
    with pytest.raises(UserError, match=r"line 1.*take them out"):
        read_board(path)
