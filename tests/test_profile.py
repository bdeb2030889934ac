"""A person's profile: what people and their editors write, and what the console writes back."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from online_bci.errors import UserError
from online_bci.profile import (
    BoardHeadset,
    Channels,
    Pace,
    Profile,
    SimulatedHeadset,
    StreamHeadset,
    load_profile,
    profile_path,
    save_profile,
)

TEXT = """# Zoë tires after ten.
model = "models/Zoë/first.bci"  # the good one
classes = ["right_hand", "rest"]
false_per_minute = 0.5

[headset]
# The dongle goes in the left socket.
board = "cyton"
serial_port = "COM3"

[channels]
names = ["C3", "C4", "Fp1"]
eog = ["Fp1"]

[keys]
right_hand = "space"  # her reader turns the page

[sitting]
pause_s = 3
"""
PROFILE = Profile(
    model="models/Zoë/first.bci",
    classes=("right_hand", "rest"),
    false_per_minute=0.5,
    headset=BoardHeadset("cyton", {"--serial-port": "COM3"}),
    channels=Channels(("C3", "C4", "Fp1"), ("Fp1",)),
    keys={"right_hand": "space"},
    sitting=Pace(pause_s=3),
)


@pytest.fixture
def path(tmp_path):
    (tmp_path / "profiles").mkdir()
    return profile_path(tmp_path, "Zoë")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_an_update_changes_one_value_and_keeps_every_comment(path, encoding, ending):
    path.write_bytes(TEXT.replace("\n", ending).encode(encoding))
    assert load_profile(path) == PROFILE
    save_profile(path, replace(PROFILE, model="models/Zoë/second.bci"))
    assert path.read_text("utf-8") == TEXT.replace("first", "second")


def test_another_headset_and_a_new_key_leave_the_comments(path):
    path.write_text(TEXT, "utf-8")
    changed = replace(PROFILE, headset=StreamHeadset("amp"), tap=True, channels=Channels())
    save_profile(path, changed)
    assert load_profile(path) == changed
    assert path.read_text("utf-8").count("#") == TEXT.count("#")


words = st.text(st.characters(exclude_categories=("Cc", "Cs")), min_size=1, max_size=6)
profiles = st.builds(
    Profile,
    model=st.none() | st.just("models/O'Brien/x.bci"),
    false_per_minute=st.none() | st.floats(0.01, 60),
    choosing_board=st.none() | st.just("everyday"),
    tap=st.booleans(),
    headset=st.none()
    | st.just(SimulatedHeadset())
    | st.builds(StreamHeadset, words, st.none() | words)
    | st.builds(
        BoardHeadset, words, st.dictionaries(st.just("--ip-port"), words), st.tuples(words)
    ),
    channels=st.builds(Channels, st.lists(words, max_size=3).map(tuple)),
    keys=st.none() | st.dictionaries(st.sampled_from(["feet", "左手", "a.b"]), words),
    sitting=st.builds(Pace, rest_s=st.sampled_from([None, 0, 30.5])),
)


@given(st.lists(profiles, min_size=1, max_size=4))
def test_whatever_is_saved_over_whatever_was_there_is_read_back(tmp_path_factory, versions):
    path = profile_path(tmp_path_factory.mktemp("work"), "Ana")
    for profile in versions:
        save_profile(path, profile)
        assert load_profile(path) == profile


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("false_per_minute", "false_per_min", 4, "did you mean 'false_per_minute'"),
        ("0.5", '"0,5"', 4, "a number such as 1.5"),
        ("0.5", "0", 4, "above 0"),
        ("0.5", "true", 4, "a number"),
        ('["right_hand", "rest"]', '"right_hand, rest"', 3, "a list such as"),
        ("models/Zoë/first", r"models\tom\first", 2, "with / and not"),
        ("models/Zoë/first", r"models\Zoë\first", 2, "not TOML"),
        ("models/Zoë/first", "../first", 2, "outside the working folder"),
        ("models/Zoë/first", "C:/first", 2, "outside the working folder"),
        ('serial_port = "COM3"', 'stream = "amp"', 6, "exactly one of"),
        ('serial_port = "COM3"', 'host = "lab"', 9, "does not go with 'board'"),
        ('eog = ["Fp1"]', 'eog = ["Fp2"]', 13, "'Fp2' is not among the names"),
        ('right_hand = "space"', 'rest = "space"', 16, "never a command"),
        ('right_hand = "space"', 'choosing_board = "everyday"', 16, "above the first"),
        ("pause_s = 3", "tap = true", 19, "above the first"),
        ("pause_s = 3", "imagery_s = 1", 19, "imagery cannot last 1 s"),
        ("pause_s = 3", "trials = 2.5", 19, "a whole number"),
    ],
)
def test_a_bad_file_is_refused_with_its_line_and_is_not_written_over(path, old, new, line, words):
    path.write_text(text := TEXT.replace(old, new), "utf-8")
    with pytest.raises(UserError, match=f"line {line}: .*{words}"):
        load_profile(path)
    with pytest.raises(UserError):
        save_profile(path, PROFILE)
    assert path.read_text("utf-8") == text


def test_a_path_may_be_written_as_windows_shows_it(path):
    for written in (r"models\Zoë\first.bci", path.parents[1] / PROFILE.model):
        path.write_text(f"model = '{written}'", "utf-8")
        assert load_profile(path).model == PROFILE.model


@pytest.mark.parametrize("name", ["O'Brien", "अनिल", "สมชาย", "علی\u200cقلی", "Mary Ann", "a[1]"])
def test_a_name_in_any_script_has_a_profile(tmp_path, name):
    save_profile(profile_path(tmp_path, name), PROFILE)
    assert [each.name for each in (tmp_path / "profiles").iterdir()] == [f"{name}.toml"]


@pytest.mark.parametrize("name", ["", "..", "../x", r"a\b", "C:x", "nul", "x.", "a\nb", "x" * 61])
def test_a_name_that_could_leave_the_folder_or_fail_on_windows_is_refused(tmp_path, name):
    with pytest.raises(UserError, match="cannot name"):
        profile_path(tmp_path, name)


def test_other_capitals_or_accents_find_the_same_profile(path):
    save_profile(path, PROFILE)
    assert profile_path(path.parents[1], " zoe\u0308").name == path.name
