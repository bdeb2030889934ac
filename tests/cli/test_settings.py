"""`--classes`, the settings that results carry, and `--settings`."""

import html
import json
import re
from dataclasses import replace
from importlib.metadata import version

import numpy as np
import pytest

import online_bci
from online_bci.calibration.sharing import anonymous
from online_bci.cli.settings import read_settings, setting_types
from online_bci.errors import UserError
from online_bci.profile import load_profile
from online_bci.recordings.simulator import simulate_session, write_fif
from tests.support import run_here

HANDS = ["left_hand", "right_hand"]
PROFILE = """
model = "models/me.bci"
classes = ["left_hand", "rest"]
false_per_minute = 2
[headset]
stream = "amp"
[channels]
eog = ["Fp1"]
[keys]
left_hand = "space"
[calibrate]
decoder = "mine.py:make"
"""


@pytest.fixture(scope="module")
def days():
    small = {"trials_per_class": 8, "rate_hz": 100.0, "n_eeg": 5, "block_s": 0}
    return [simulate_session(session=n, classes=(*HANDS, "feet"), **small) for n in (0, 1)]


@pytest.fixture
def command(days, tmp_path, monkeypatch, capsys):
    """Runs a line in this process, beside the two days' files, and returns its JSON."""
    monkeypatch.chdir(tmp_path)
    for name, recording in zip(("first_raw.fif", "later_raw.fif"), days, strict=True):
        write_fif(recording, tmp_path / name)

    def run(line):
        run_here(*line.split(), "--json")
        return json.loads(capsys.readouterr().out)

    return run


@pytest.fixture
def settings(tmp_path):
    def read(text, command="calibrate", **flags):
        (tmp_path / "study.toml").write_text(text, "utf-8")
        return read_settings(tmp_path / "study.toml", command, flags)

    return read


def test_other_classes_are_neither_fitted_nor_idle_time(days, caplog):
    first, later = days
    whole, pair = online_bci.calibrate(first), online_bci.calibrate(first, classes=HANDS[::-1])
    assert f"--classes {','.join(whole.scores['best_pair']['classes'])}." in whole.scores["advice"]
    assert (list(pair.classes), pair.scores["n_trials"]) == (HANDS, 16)
    assert pair.scores["commands"]["rest_s"] == whole.scores["commands"]["rest_s"]

    def idle_s(model, recording):
        return online_bci.evaluate(model, recording)["commands"]["rest_s"]

    uncued = replace(later, cues=tuple(cue for cue in later.cues if cue.label in HANDS))
    assert idle_s(pair, later) == idle_s(whole, later) < idle_s(pair, uncued) - 30


@pytest.mark.parametrize(
    ("classes", "words"),
    [
        (["left_hand", "foot"], "no cue of foot.*left_hand, right_hand, feet"),
        (["feet", "feet"], "too few"),
        ([], "too few"),
        ("feet,left_hand", "list of names"),
    ],
)
def test_classes_that_cannot_be_fitted_are_refused(days, classes, words):
    with pytest.raises(UserError, match=words):
        online_bci.calibrate(days[0], classes=classes)


def test_a_result_is_repeated_from_its_model_its_json_or_its_report(command, days, tmp_path):
    (tmp_path / "private.txt").write_text("left_hand=right_hand\nright_hand=left_hand\nfeet=feet\n")
    first = command(
        "calibrate first_raw.fif -o a.bci --decoder csp --multiclass pw --eog off "
        f"--classes left_hand,feet --channels {','.join(days[0].eeg[:4])} --false-per-minute 2.5 "
        "--events private.txt"
    )
    assert first["version"] == version("online-bci")
    assert first["libraries"]["numpy"] == np.__version__
    assert command("calibrate first_raw.fif -o b.bci --settings a.bci") == first
    model = online_bci.load_model("a.bci")
    assert online_bci.load_model("b.bci").id == model.id
    assert "private" not in json.dumps(anonymous(model).scores)

    scored = command("evaluate a.bci later_raw.fif --smoothing 1 --force-commands --report r.html")
    assert scored["command_settings"]["smoothing_s"] == 1 and scored["n_trials"] == 16
    for name, table in scored["settings"].items():
        assert set(table) == set(setting_types(name)) - {"person"}
    (tmp_path / "r.json").write_text(json.dumps(scored), "utf-16")
    shown = re.search("(?s)<pre>(.*)</pre>", (tmp_path / "r.html").read_text("utf-8"))[1]
    (tmp_path / "r.toml").write_text(html.unescape(shown), "utf-8")
    for name in ("r.json", "r.toml"):
        assert command(f"evaluate a.bci later_raw.fif --settings {name}") == scored

    # A flag wins even where it has its default value.
    other = command("calibrate first_raw.fif -o c.bci --settings r.toml --decoder fbcsp")
    changed = {"decoder": "fbcsp", "selector": "mibif"}
    assert other["settings"]["calibrate"] == first["settings"]["calibrate"] | changed


def test_a_result_from_python_is_repeated_too(command, days, tmp_path):
    events = {"left_hand": "one", "feet": "two"}
    model = online_bci.calibrate("first_raw.fif", decoder="csp", events=events)
    online_bci.save_model(model, "a.bci")
    assert command("calibrate first_raw.fif -o b.bci --settings a.bci")["classes"] == ["one", "two"]
    assert online_bci.load_model("b.bci").id == model.id
    commands = model.commands.overridden(2, intent=0)
    scored = online_bci.evaluate(model, "later_raw.fif", commands=commands, force_commands=True)
    (tmp_path / "r.json").write_text(json.dumps(scored))
    assert command("evaluate a.bci later_raw.fif --settings r.json")["trials"] == scored["trials"]


def test_values_are_as_their_flags_would_give_them(settings):
    text = 'channels = ["C3", "C4"]\nband = [8, 30.5]\nno_adapt = true\n[events]\n769 = "feet"\n'
    assert settings(text) == {"channels": "C3,C4", "band": "8,30.5", "events": "769=feet"}
    assert settings(text, "evaluate") == {"no_adapt": True, "events": "769=feet"}


def test_what_is_said_later_ends_what_contradicts_it(settings):
    text = 'false_per_minute = 2\nselector = "mirsr"\n[evaluate]\nthreshold = 0.9\nrelease = 0.8\n'
    assert settings(text, "evaluate") == {"threshold": 0.9, "release": 0.8}
    assert settings(text, "evaluate", threshold=0.6) == {"threshold": 0.6}
    assert settings(text, "evaluate", false_per_minute=1) == {"false_per_minute": 1}
    assert settings(text, decoder="auto") == {"false_per_minute": 2, "decoder": "auto"}


def test_a_profile_serves_but_runs_no_code(settings, tmp_path):
    with pytest.raises(UserError, match=r"line 12: .*would run code"):
        settings(PROFILE)
    wanted = {"classes": "left_hand,rest", "false_per_minute": 2, "eog_channels": "Fp1"}
    assert settings(PROFILE, decoder="mine.py:make") == wanted | {"decoder": "mine.py:make"}
    assert settings(PROFILE, "evaluate") == {"false_per_minute": 2}
    assert "mine" not in repr(load_profile(tmp_path / "study.toml"))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("trust = true", "line 1: a file cannot set 'trust'"),
        ("[evaluate]\ntrust = true", "line 2: a file cannot set 'trust'"),
        ('output = "x.bci"', "cannot set 'output'"),
        ('\ndecodr = "auto"', "line 2: .*did you mean 'decoder'"),
        ("false-per-minute = 2", "did you mean 'false_per_minute'"),
        ("[calibrate]\nthreshold = 0.9", "line 2: 'threshold' is not known here"),
        ('decoder = "os:getcwd"', "would run code"),
        ('decoder = "rieman"', "no decoder 'rieman'"),
        ('eog = "none"', "use fixed, window, off"),
        ('rate = "250"', "a number"),
        ("channels = [true]", "'channels' must be"),
        ('[keys]\nfeet = "a"\neog = "off"', "line 3: move 'eog' above"),
        ('[events]\n1 = "feet"\neog = "off"', "line 3: move 'eog' above"),
        ("calibrate = 1", "a table"),
    ],
)
def test_a_mistake_is_refused_with_its_line(settings, text, words):
    with pytest.raises(UserError, match=words):
        settings(text)


@pytest.mark.parametrize("name", ["a.json", "a.bci"])
@pytest.mark.parametrize("contents", [b"", b"[1]", b"{}", b'{"settings":{"evaluate":{"trust":1}}}'])
def test_a_foreign_result_is_refused(tmp_path, name, contents):
    (tmp_path / name).write_bytes(contents)
    with pytest.raises(UserError, match=name):
        read_settings(tmp_path / name, "evaluate", {})


def test_a_decoder_from_a_file_runs_only_when_the_flag_names_it(command, tmp_path):
    pytest.importorskip("skops")
    (tmp_path / "marks_its_import.py").write_text(
        "from pathlib import Path\n"
        "from pyriemann.classification import MDM\n"
        "from pyriemann.estimation import Covariances\n"
        "from sklearn.pipeline import make_pipeline\n"
        "Path('imported').touch()\n"
        "def make(): return make_pipeline(Covariances(), MDM())\n"
    )
    (tmp_path / "s.toml").write_text('decoder = "marks_its_import.py:make"\nband = [7, 26]\n')
    line = "calibrate first_raw.fif -o a.bci --settings s.toml"
    with pytest.raises(UserError, match="would run code"):
        command(line)
    assert not (tmp_path / "imported").exists()
    first = command(f"{line} --decoder marks_its_import.py:make --stride 5")
    stored = read_settings(tmp_path / "a.bci", "calibrate", {"decoder": "x:y"})
    assert (stored["band"], stored["stride"]) == ("7.0,26.0", 5) and "MDM" in first["pipeline"]
    with pytest.raises(UserError, match=r"marks_its_import\.py:make' would run code"):
        read_settings(tmp_path / "a.bci", "calibrate", {})
