"""`online-bci bridge`, on the two boards that need no hardware. No other board is ever opened."""

import json
import sys
import threading
from contextlib import closing
from importlib.util import find_spec

import numpy as np
import pytest

from online_bci import load_model
from online_bci.acquisition import bridge, lsl
from online_bci.acquisition.boards import (
    Address,
    Headset,
    explain,
    find_board,
    list_boards,
    load,
    signal_board,
)
from online_bci.errors import UserError
from tests.live.rig import PATIENT, Served, unique
from tests.subscribing import need, running
from tests.support import COMMAND, ROOT, assert_refused, run, wait_for


@pytest.fixture(autouse=True)
def installed():
    need(find_spec("brainflow"), "the brainflow extra")


def write_board_file(path, board, eeg, *, lost=(), markers=None):
    """A file as BrainFlow writes it at 250 Hz, with samples that arrive ten at a time."""
    described = load().BoardShim.get_board_descr(find_board(board).id)
    rows, count = np.zeros((len(eeg), described["num_rows"])), np.arange(len(eeg))
    rows[:, described["eeg_channels"][: eeg.shape[1]]] = eeg
    rows[:, described["package_num_channel"]] = count % 256
    rows[:, described["timestamp_channel"]] = 1.7e9 + count // 10 * 10 / 250
    for sample, value in (markers or {}).items():
        rows[sample, described["marker_channel"]] = value
    np.savetxt(path, np.delete(rows, lost, axis=0), "%.6f", "\t")
    return "--board", "playback", "--master-board", board, "--file", path


def open_inlet(name):
    pylsl = lsl.load()
    (found,) = pylsl.resolve_byprop("name", name, timeout=30)
    inlet = pylsl.StreamInlet(found, recover=False)
    inlet.open_stream(30)
    return inlet


def test_the_synthetic_board_is_a_described_simulation_and_ends_with_its_input():
    name = unique()
    options = ("--board", "synthetic", "--name", name, "--exit-with-stdin")
    with running(COMMAND, "bridge", *options) as program:
        program.expect(f"as stream '{name}': Fz, C3, Cz")
        inlet = open_inlet(name)
        info, (_, stamp) = inlet.info(30), inlet.pull_sample(30)
        assert (info.type(), info.nominal_srate(), info.channel_count()) == ("EEG", 250, 16)
        assert set(info.get_channel_units()) == {"microvolts"}
        assert info.desc().child_value("origin") == "simulation"
        assert -0.1 < lsl.now() - stamp < 10  # on the LSL clock, and not in Unix time
        program.process.stdin.close()
        program.expect("the board is free")
        assert program.process.wait(30) == 0


def test_values_losses_and_markers_arrive_as_they_were_and_the_stream_outlasts_a_drop(tmp_path):
    eeg, name = np.arange(500)[:, None] + np.arange(8) / 10, unique()
    lost = range(300, 330)
    file = write_board_file(tmp_path / "a.csv", "cyton", eeg, lost=lost, markers={400: 769})
    names = ("--channel-names", "C3,-,C4,-,-,-,-,Cz")
    with running(COMMAND, "bridge", *file, *names, "--name", name) as program:
        signal, markers = open_inlet(name), open_inlet(f"{name}-markers")
        assert signal.info(30).get_channel_labels() == ["C3", "C4", "Cz"]
        assert signal.info(30).desc().child_value("origin") == "replay"
        program.expect("30 samples were lost")
        program.expect("has ended; connecting again")
        signal.flush(), markers.flush()
        program.expect("is back")
        rows, stamps = [], []
        while not rows or rows[-1][0] < len(eeg) - 1:
            row, stamp = signal.pull_sample(30)
            rows.append(row), stamps.append(stamp)
        marker = markers.pull_sample(30)
    count = np.array(rows)[:, 0].astype(int)
    assert list(count) == [n for n in range(count[0], len(eeg)) if n not in lost]
    np.testing.assert_allclose(rows, eeg[count][:, [0, 2, 7]])
    np.testing.assert_allclose(np.diff(stamps), np.diff(count) / 250, atol=1e-4)
    assert marker == (["769"], pytest.approx(stamps[list(count).index(400)], abs=1e-6))


def test_from_the_synthetic_board_to_frames():
    model_file, name = ROOT / "tests/engine/format-1/riemann.bci", unique()
    channels = load_model(model_file).channels
    names = ("--channel-names", ",".join([*channels, *["-"] * (16 - len(channels))]))
    with (
        running(COMMAND, "bridge", "--board", "synthetic", *names, "--name", name),
        Served(model_file, "--stream", name, *PATIENT) as served,
    ):
        frame = served.until(lambda frame: frame["probabilities"], 90)  # its sines are no EEG
    assert (frame["source"], frame["replayed"]) == (name, True)


def test_from_a_played_cap_to_frames(model, model_file, eeg, tmp_path):
    name, spare = unique(), ["-"] * (32 - len(model.channels))
    file = write_board_file(tmp_path / "a.csv", "explore-plus-32-chan", eeg[:7500])
    names = ("--channel-names", ",".join([*model.channels, *spare]))
    with (
        running(COMMAND, "bridge", *file, *names, "--name", name),
        Served(model_file, "--stream", name, *PATIENT) as served,
    ):
        frame = served.until_status("ok", 90)
    assert (frame["source"], frame["replayed"]) == (name, True)


def test_a_board_that_stays_away_is_sought_until_it_is_back(tmp_path, monkeypatch):
    monkeypatch.setattr(bridge, "_DROPPED_S", 0.5)
    monkeypatch.setattr(bridge, "_RETRY_S", 0.05)
    said, path, stop = [], tmp_path / "a.csv", threading.Event()
    for level in ("info", "warning"):
        monkeypatch.setattr(
            bridge.log, level, lambda text, *values, **_: said.append(text % values)
        )

    def heard(text):
        return wait_for(lambda: sum(text in line for line in said))

    write_board_file(path, "cyton", np.ones((200, 8)))
    sender = bridge.Bridge(find_board("playback"), Address(file=path, master_board="0"), unique())
    thread = threading.Thread(target=sender.run, args=(stop,))
    thread.start()
    try:
        heard("give --channel-names")
        heard("has ended")
        path.rename(tmp_path / "away")
        heard("no such file")
        said.clear()
        (tmp_path / "away").rename(path)
        heard("is back")
    finally:
        stop.set()
        thread.join()


def test_volts_become_microvolts_and_a_trigger_s_level_one_marker(tmp_path):
    path, chunks = tmp_path / "a.csv", []
    write_board_file(path, "ant-neuro-ee-411", np.full((60, 8), 25e-6))
    rows = np.loadtxt(path)
    rows[15:35, load().BoardShim.get_other_channels(25)[0]] = 7
    np.savetxt(path, rows, "%.6f", "\t")
    address = Address(file=path, master_board="ant-neuro-ee-411")
    with closing(Headset(find_board("playback"), address)) as headset:
        wait_for(lambda: chunks.append(headset.read()) or sum(len(c.eeg) for c in chunks) == 60)
    eeg, _, markers = map(np.concatenate, zip(*chunks, strict=True))
    np.testing.assert_allclose(eeg, 25)
    assert list(markers) == [0] * 15 + [7] + [0] * 44


def test_closing_frees_a_board_and_one_in_use_is_explained():
    board = find_board("synthetic")
    Headset(board, Address()).close()
    with closing(Headset(board, Address())), pytest.raises(UserError, match="is in use; close"):
        Headset(board, Address())


def test_every_error_code_is_one_line_with_its_name():
    brainflow = load()
    for code in brainflow.BrainFlowExitCodes:
        line = str(explain("cyton", brainflow.BrainFlowError("a\nb", code.value)))
        assert line.isprintable() and line.endswith(f"({code.name}:{code.value})")


def test_the_list_says_what_each_board_needs():
    boards = {each["name"]: each for each in json.loads(run("bridge", "--list", "--json").stdout)}
    assert boards["cyton-daisy"]["needs"] == ["--serial-port"]
    assert boards["muse-2"]["channels"] == ["TP9", "AF7", "AF8", "TP10"]
    assert {"unicorn", "crown", "synthetic", "playback"} <= set(boards)
    assert "emotibit" not in boards  # it has no EEG
    assert "ganglion-native" in run("bridge", "--list").stdout
    flags = {f"--{field.replace('_', '-')}" for field in vars(Address())}
    assert all({*board.needs, *board.takes} <= flags for board in list_boards())


@pytest.mark.parametrize("text", ["cyton-daisy", "CYTON_DAISY_BOARD", "Cyton+Daisy", "2"])
def test_a_board_is_found_as_people_spell_it_and_says_what_it_lacks(text):
    with pytest.raises(UserError, match="'cyton-daisy' needs --serial-port, such as COM3"):
        signal_board(find_board(text), Address())


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "--list"),
        (["--board", "sinthetic"], "did you mean synthetic"),
        (["--board", "synthetic", "--channel-names", "C3,C4"], "16 inputs"),
        (["--board", "synthetic", "--channel-names", "C3,c3" + ",-" * 14], "twice"),
        (["--board", "synthetic", "--rate", "nan"], "--rate"),
        (["--board", "synthetic", "--name", " "], "cannot name a stream"),
        (["--board", "playback", "--file", "x"], "needs --master-board"),
        (["--board", "playback", "--file", "x", "--master-board", "cyton"], "no such file"),
        (["--board", "playback", "--file", __file__, "--master-board", "0"], "check --master"),
    ],
)
def test_mistakes_get_one_line(arguments, words):
    assert_refused(run("bridge", *arguments), words)


def test_without_the_extra_it_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "brainflow", None)
    with pytest.raises(UserError, match=r"\[brainflow\]"):
        load.__wrapped__()
