"""An evaluation's rows for trials and runs, and the CSV file of them."""

import csv
import json
import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import online_bci
from online_bci.calibration.evaluate import frames_of
from online_bci.calibration.outcomes import outcomes, spans_of, summarise
from online_bci.calibration.scores import kappa
from online_bci.calibration.tables import FIRST_HEADINGS, Decoded, tables_of
from online_bci.calibration.trials import cue_table_of
from online_bci.errors import UserError
from online_bci.recordings.recording import Cue, Recording
from online_bci.spreadsheet import check_table
from tests.support import assert_refused, run


def mean_of(rows, key):
    values = [row[key] for row in rows if row[key] is not None]
    return pytest.approx(np.mean(values)) if values else None


def assert_adds_up(trials, found):
    moving = [row for row in trials if row["cue"] != "rest"]
    assert found["hit_rate"] == mean_of(moving, "hit")
    assert found["wrong_rate"] == mean_of(moving, "wrong")
    assert found["false_rate"] == mean_of([r for r in trials if r not in moving], "wrong")
    delays = [row["delay_s"] for row in trials if row["hit"]]
    assert found["delay_s"] == (pytest.approx(np.median(delays)) if delays else None)
    for row in trials:
        assert (row["command"] is None) == (row["delay_s"] is None) == bool(row["why_no_command"])
        assert (row["decision"] is None) == bool(row["why_no_decision"])
        assert bool(row["hit"]) == (row["command"] == row["cue"])


def read(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def spoilt(sessions):
    """Ten trials in two runs. An electrode is off in the third, and the file ends in the last."""
    whole = sessions[1]
    start = whole.cues[0].sample - 750
    cues = tuple(replace(cue, sample=cue.sample - start) for cue in whole.cues[:10])
    signal = whole.signal[start : whole.cues[9].sample + 50].copy()
    signal[cues[2].sample - 100 : cues[2].sample + 1100, 3] = 0
    starts = (100, cues[6].sample - 250)
    return replace(whole, name="a.fif", signal=signal, cues=cues, blocks=(), run_starts=starts)


def test_rows_tell_what_the_frames_did_and_add_up_to_the_scores(model, spoilt):
    scores = online_bci.evaluate(model, [spoilt, replace(spoilt, name="b.fif", run_starts=())])
    trials, runs = scores["trials"], scores["runs"]
    assert [(r["file"], r["run"], r["n_trials"]) for r in runs] == [
        *(("a.fif", 1, 6), ("a.fif", 2, 4), ("b.fif", 3, 10))
    ]
    assert [row["onset_s"] for row in trials] == [cue.sample / 250 for cue in spoilt.cues] * 2
    assert [row["cue"] for row in trials] == [cue.label for cue in spoilt.cues] * 2
    why = [(row["why_no_decision"], row["why_no_command"]) for row in trials]
    assert (why[2], why[9]) == (("flat", "flat"), ("cut_short", "cut_short"))

    assert (scores["n_trials"], scores["n_undecided"]) == (20, 4)
    assert scores["accuracy"] == mean_of(trials, "correct")
    cues, decisions = (np.array([str(row[key]) for row in trials]) for key in ("cue", "decision"))
    assert scores["kappa"] == pytest.approx(kappa(cues, decisions))
    assert_adds_up(trials, scores["commands"])
    assert sum(row["rest_s"] for row in runs) == pytest.approx(scores["commands"]["rest_s"])

    frames = list(frames_of(model, spoilt))
    hits = [row for row in trials[10:] if row["hit"]]
    assert len(hits) >= 3
    for row in hits:
        scored = [frame for frame in frames if frame.time <= row["onset_s"] + 2.5 + 1e-9][-1]
        assert (row["probabilities"], row["decision"]) == (scored.probabilities, scored.label)
        given_s = next(
            f.time for f in frames if f.time > row["onset_s"] + 0.5 and f.command == row["cue"]
        )
        assert row["delay_s"] == pytest.approx(given_s - row["onset_s"], abs=0.041)


def test_a_trial_says_why_it_had_no_command(model, spoilt):
    def reasons(model, **options):
        rows = online_bci.evaluate(model, spoilt, **options)["trials"]
        return {row["why_no_command"] for row in rows} - {"flat", "cut_short", None}

    assert reasons(replace(model, above_chance=False)) == {"not_above_chance"}
    assert reasons(model, commands=model.commands.overridden(4, threshold=1)) == {"below_threshold"}
    assert "pause" in reasons(model, commands=model.commands.overridden(4, pause_s=60))


@given(st.integers(0, 2**32))
def test_rows_add_up_whatever_the_commands(seed):
    chance, classes = np.random.default_rng(seed), ("left_hand", "feet", "rest")
    samples = np.sort(chance.choice(np.arange(0, 20_000, 7), 12, replace=False)).tolist()
    labels = ["feet", *chance.choice([*classes, "tongue", None], 11)]
    cues = tuple(map(Cue, samples, labels))
    recording = Recording(
        "x", np.empty((20_000, 0)), 250.0, (), cues=cues, run_starts=(samples[6],)
    )
    commands = chance.choice([-1, -1, -1, 0, 1], 40).repeat(50)
    lost = (chance.random(20) < 0.2).repeat(100)
    commands[lost] = -1
    shares = np.where(lost[:, None], np.nan, chance.dirichlet([1] * 3, 2000))
    holds, no = ["flat" if each else None for each in lost], np.full(2000, False)
    three = SimpleNamespace(classes=classes, rate_hz=250.0)
    decoded = Decoded(three, True, [recording], [2000], shares, commands, holds, no, no)
    table = cue_table_of([recording], [2000], classes, 250.0)
    spans = spans_of(table, np.full(12, True), ~lost)
    runs, trials = tables_of(decoded, spans, table).values()
    assert_adds_up(trials, summarise(spans, outcomes(spans, commands)))
    for row in runs:
        assert_adds_up([trial for trial in trials if trial["run"] == row["run"]], row)


@given(st.text(st.sampled_from("=+-@\t\r\n ;,\"'aé頭\uff1d\udc80"), min_size=1, max_size=8))
def test_no_cell_or_heading_is_a_formula(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "table.csv"
    online_bci.write_table(path, [{text: text, "p": {text: 1}}])
    lines = path.read_text("utf-8-sig").splitlines()
    assert len(lines) == 2
    for delimiter in ",;":
        cells = [cell for row in csv.reader(lines, delimiter=delimiter) for cell in row]
        assert not any(re.match(r"\s*[-=+@\uff1d]", cell) for cell in cells)


def test_cells_keep_their_values(tmp_path):
    row = {"a": "左手, é", "b": np.float64(-0.25), "c": None, "d": True, "e": np.nan, "f": "=1+1"}
    online_bci.write_table(tmp_path / "t.csv", [row])
    expected = '\ufeffa,b,c,d,e,f\r\n"左手, é",-0.25,,1,,\'=1+1\r\n'
    assert (tmp_path / "t.csv").read_bytes() == expected.encode()


def test_only_an_earlier_table_is_replaced(tmp_path):
    path = tmp_path / "first.csv"
    path.write_text("C3,C4\n1,2\n")
    with pytest.raises(UserError, match="not a table that this command wrote"):
        check_table(path, FIRST_HEADINGS, [])
    online_bci.write_table(path, [dict.fromkeys(FIRST_HEADINGS)])
    check_table(path, FIRST_HEADINGS, [])
    with pytest.raises(UserError, match="given twice"):
        check_table(path, FIRST_HEADINGS, [path])


def test_the_command_writes_the_rows_that_it_prints(model, model_file, session_files, tmp_path):
    given = ("evaluate", model_file, session_files[1], "--trials", tmp_path / "trials.csv")
    result = run(*given, "--json", "--anonymous")
    trials, rows = json.loads(result.stdout)["trials"], read(tmp_path / "trials.csv")
    assert "second_raw" not in result.stdout and len(rows) == 24
    for trial, row in zip(trials, rows, strict=True):
        assert (row["file"], row["command"] or None) == ("recording 1", trial["command"])
        shares = {name: float(row[f"probabilities_{name}"]) for name in model.classes}
        assert shares == trial["probabilities"]
    assert_refused(run(*given, "--idle"), "drop --trials")
    assert_refused(run(*given[:-1], tmp_path / "trials.xlsx"), "written as CSV")
