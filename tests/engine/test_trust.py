"""A model with a user's own estimator: saved only if it opens again, and opened only with trust."""

import importlib
import io
import json
import os
import subprocess
import sys
import zipfile
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from online_bci import Engine, UserError, calibrate, evaluate, load_model, save_model
from online_bci.engine import stored_estimator
from online_bci.engine.model_file import look_at_model, model_bytes
from online_bci.engine.model_output import ModelOutput
from online_bci.engine.stored_estimator import check_storable, pack, types_in, unpack
from online_bci.profile import Profile, SimulatedHeadset, load_profile, profile_path, save_profile
from online_bci.recordings.simulator import write_fif
from online_bci.training.background import BackgroundLearner, Order
from online_bci.training.learner import LearnerSettings
from online_bci.training.segments import Segment
from online_bci.training.starting import Provenance
from tests.console.rig import QUICK, Console
from tests.live.rig import Served, unique
from tests.support import run_here
from tests.training.small import HANDS, sitting

pytestmark = pytest.mark.skipif(not find_spec("skops"), reason="no estimators extra")

STEPS = """
from pathlib import Path
import numpy as np

Path(__file__).with_name("ran").touch()
GAIN = 1.0

def log_power(epochs):
    return GAIN * np.log(epochs.var(axis=2))

def nested():
    def inner(epochs):
        return epochs
    return inner
"""


@pytest.fixture(scope="module")
def steps(tmp_path_factory):
    """The user's module, on PYTHONPATH. Whoever imports it leaves the file `ran`."""
    folder = tmp_path_factory.mktemp("code")
    (folder / "lab_steps.py").write_text(STEPS, "utf-8")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        patch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
        yield importlib.import_module("lab_steps")
    del sys.modules["lab_steps"]


@pytest.fixture(scope="module")
def own(steps):
    pipeline = make_pipeline(FunctionTransformer(steps.log_power), LogisticRegression())
    return calibrate(sitting(trials=12), decoder=pipeline, person="Ada")


@pytest.fixture(scope="module")
def saved(own, tmp_path_factory):
    save_model(own, path := tmp_path_factory.mktemp("own") / "own.bci")
    return path


@pytest.fixture(scope="module")
def today(tmp_path_factory):
    write_fif(sitting(1, trials=3), path := tmp_path_factory.mktemp("today") / "today_raw.fif")
    return path


@pytest.fixture
def nothing_runs(steps, saved, monkeypatch):
    ran = Path(steps.__file__).with_name("ran")
    ran.unlink(missing_ok=True)
    monkeypatch.delitem(sys.modules, "lab_steps")
    yield
    assert not ran.exists()


@pytest.fixture
def command(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    return run_here


def rezipped(contents, name, change):
    """A zip with its member `name` put through `change`, which gives None to leave it out."""
    with zipfile.ZipFile(io.BytesIO(contents)) as old:
        members = {each: old.read(each) for each in old.namelist()}
    members[name] = change(members.get(name))
    with zipfile.ZipFile(file := io.BytesIO(), "w") as new:
        for each, data in members.items():
            if data is not None:
                new.writestr(each, data)
    return file.getvalue()


def altered(path, folder, name, change):
    (new := folder / "altered.bci").write_bytes(rezipped(path.read_bytes(), name, change))
    return new


def in_manifest(change):
    def edit(text):
        change(manifest := json.loads(text))
        return json.dumps(manifest)

    return edit


def probabilities(model):
    frames = Engine(model).push(sitting(1, trials=1).signal[:600])
    return [frame.probabilities for frame in frames if frame.probabilities]


def test_with_trust_it_decodes_as_before_and_warns_of_nothing(own, saved, caplog):
    opened = load_model(saved, trust=True)
    assert probabilities(opened) == probabilities(own) != []
    assert opened.id == own.id == look_at_model(saved).id
    assert caplog.records == []


@pytest.mark.parametrize("trust", [False, "no", 1])
def test_without_trust_the_types_are_named(saved, nothing_runs, trust):
    with pytest.raises(UserError, match=r"lab_steps\.log_power.*LogisticRegression.*trust=True"):
        load_model(saved, trust=trust)


def test_a_model_that_is_only_looked_at_neither_decodes_nor_is_saved(saved, nothing_runs, tmp_path):
    with pytest.raises(UserError, match="--trust"):
        save_model(look_at_model(saved), tmp_path / "copy.bci")
    with pytest.raises(UserError, match="--trust"):
        probabilities(look_at_model(saved))


def test_evaluate_asks_for_trust_in_each_path(own, saved, today):
    for first, other in ((saved, own), (own, saved)):
        with pytest.raises(UserError, match="trust=True"):
            evaluate(first, today, against=[other])
    assert evaluate(saved, today, against=[saved], trust=True)["n_trials"] == 6


COMMANDS = [
    "evaluate {saved} {today}",
    "decode {saved} {today} -o frames.jsonl",
    "share {saved} -o scores.json",
    "train --start {saved} --from {today} -o new.bci",
    "recalibrate {saved} --from {today} -o new.bci",
]


@pytest.mark.parametrize(
    "line", [*COMMANDS, "serve {saved}", "evaluate {ours} {today} --against {saved}"]
)
def test_a_command_needs_the_flag_and_no_variable_stands_for_it(
    line, command, saved, today, nothing_runs, monkeypatch, tmp_path
):
    monkeypatch.setenv(f"ONLINE_BCI_{line.split()[0].upper()}_TRUST", "1")
    paths = {"saved": saved, "today": today, "ours": Path(__file__).parent / "format-3/fbcsp.bci"}
    with pytest.raises(UserError, match=r"lab_steps\.log_power.*--trust"):
        command(*(word.format(**paths) for word in line.split()))
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("line", COMMANDS)
def test_a_command_runs_with_the_flag(line, command, saved, today, tmp_path, capsys):
    command(*(word.format(saved=saved, today=today) for word in line.split()), "--trust")
    if "new.bci" in line:
        assert len(load_model(tmp_path / "new.bci", trust=True).history) == 2
    else:
        assert "Kappa" in capsys.readouterr().out or any(tmp_path.iterdir())


def test_inspect_shows_it_and_loads_no_library_for_that(saved, own, nothing_runs, command, capsys):
    code = (
        "import atexit, sys; from online_bci.cli.main import main; "
        "atexit.register(lambda: print({'skops', 'torch', 'sklearn'} & set(sys.modules))); main()"
    )
    arguments = [sys.executable, "-c", code, "inspect", saved]
    shown = subprocess.run(arguments, capture_output=True, encoding="utf-8", check=True).stdout
    assert all(word in shown for word in ("lab_steps.log_power", "scikit-learn", "--trust", own.id))
    assert shown.splitlines()[-1] == "set()"
    command("inspect", saved, "--json")
    facts = json.loads(capsys.readouterr().out)["estimator"]
    assert "lab_steps.log_power" in facts["types"]
    assert facts["versions"]["numpy"] == np.__version__


def test_a_watched_file_is_taken_up_only_with_the_flag(saved, nothing_runs, tmp_path):
    ours = Path(__file__).parent / "format-3/fbcsp.bci"
    (path := tmp_path / "m.bci").write_bytes(ours.read_bytes())
    with Served(path, "--stream", unique(), "--watch") as served:
        served.until_status("no_signal")
        path.write_bytes(saved.read_bytes())
        served.until_logged("lab_steps.log_power")
        assert served.until_status("no_signal")["model_id"] == load_model(ours).id


def test_with_the_flag_a_watched_file_is_taken_up(own, saved, tmp_path):
    ours = Path(__file__).parent / "format-3/fbcsp.bci"
    (path := tmp_path / "m.bci").write_bytes(ours.read_bytes())
    with Served(path, "--stream", unique(), "--watch", "--trust") as served:
        served.until_status("no_signal")
        path.write_bytes(saved.read_bytes())
        assert served.until(lambda frame: frame["model_id"] == own.id, 120)


def working_folder(folder, saved):
    (folder / "models/Ada").mkdir(parents=True)
    (folder / "models/Ada/own.bci").write_bytes(saved.read_bytes())
    return "models/Ada/own.bci"


def test_the_console_lists_it_and_tells_the_page_how_to_go_on(saved, nothing_runs, tmp_path):
    name = working_folder(tmp_path, saved)
    profile = profile_path(tmp_path, "Ada")
    save_profile(profile, Profile(model=name, classes=HANDS, headset=SimulatedHeadset()))
    with Console(tmp_path, "--person", "Ada") as console, console.socket("use") as page:
        assert page.until(lambda state: state["files"]["models"])[0]["person"] == "Ada"
        described = page.ask("describe_model", model=name)["result"]
        assert "console --trust" in described["warnings"][0]
        page.do("simulate")
        page.until(lambda state: state["quality"])
        requests = {
            "serve": {"model": name, "port": None, "threshold": None, "hold": True},
            "recalibrate": {"model": name},
            "train": {"protocol": QUICK | {"classes": HANDS}, "start": name},
        }
        for action, fields in requests.items():
            refusal = page.ask(action, **fields)["error"]
            assert "lab_steps.log_power" in refusal
            assert "console --trust" in refusal
            assert "error" in page.ask(action, **fields, trust=True)
        page.do("start_morning")
        problem = page.until(lambda state: (state["morning"]["run"] or {}).get("problem"))
        assert "console --trust" in problem["advice"]
    profile.write_text("trust = true\n" + profile.read_text("utf-8"), "utf-8")
    with pytest.raises(UserError, match="trust"):
        load_profile(profile)


def test_a_console_with_the_flag_hands_it_to_its_daemon(saved, tmp_path):
    name = working_folder(tmp_path, saved)
    with Console(tmp_path, "--trust") as console, console.socket("use") as page:
        page.do("simulate")
        page.until(lambda state: state["quality"])
        page.do("serve", model=name, port=None, threshold=None, hold=True)
        page.until(lambda state: (state["decision"] or {}).get("probabilities"), 120)


def test_the_learners_process_opens_what_its_parent_has_opened(own):
    replies = []
    learner = BackgroundLearner(LearnerSettings(), own, lambda _, reply: replies.append(reply))
    today = sitting(1, trials=2)
    whole_hops = replace(today, signal=today.signal[: len(today.signal) // 10 * 10])
    learner.give(Order([Segment(whole_hops, True)], Provenance(), conclude=True))
    learner.close()
    assert replies[0].trouble is None
    assert replies[0].fitted.scores["n_trials"] == 28
    assert probabilities(replies[0].fitted)


def test_an_edited_function_is_warned_of(saved, steps, monkeypatch, caplog):
    monkeypatch.setattr(steps, "GAIN", 1.02)
    load_model(saved, trust=True)
    assert [record.event for record in caplog.records] == ["other_outputs"]


def test_another_version_is_warned_of(saved, tmp_path, caplog):
    older = in_manifest(lambda manifest: manifest["estimator"]["versions"].update(sklearn="0.1"))
    load_model(altered(saved, tmp_path, "manifest.json", older), trust=True)
    assert [record.event for record in caplog.records] == ["other_versions"]
    assert "scikit-learn 0.1 (here " in caplog.text


def test_code_that_is_gone_or_broken_is_named(saved, steps, monkeypatch):
    monkeypatch.setattr(steps, "GAIN", np.nan)
    with pytest.raises(UserError, match=r"own\.bci: on a test signal.*NaN"):
        load_model(saved, trust=True)
    monkeypatch.delattr(steps, "log_power")
    with pytest.raises(UserError, match=r"cannot be rebuilt.*log_power"):
        load_model(saved, trust=True)
    monkeypatch.setitem(sys.modules, "lab_steps", None)
    with pytest.raises(UserError, match=r"needs the module 'lab_steps'.*PYTHONPATH"):
        load_model(saved, trust=True)


def test_the_missing_extra_is_named(own, saved, monkeypatch):
    monkeypatch.setattr(stored_estimator, "find_spec", lambda name: None)
    assert look_at_model(saved).id == own.id
    for attempt in (lambda: load_model(saved, trust=True), lambda: check_storable(own.estimator)):
        with pytest.raises(UserError, match=r"\[estimators\]"):
            attempt()


def test_what_has_no_name_elsewhere_is_refused_and_the_old_file_stays(own, steps, tmp_path):
    in_script = type("Mine", (), {"__module__": "__main__"})
    (path := tmp_path / "m.bci").write_bytes(b"yesterday's")
    for part, words in (
        (lambda epochs: epochs, "a lambda; write that as a function with def"),
        (steps.nested(), "inner is defined inside a function"),
        (in_script(), "Mine is defined in the script"),
        ((each for each in ()), "skops cannot store"),
    ):
        model = replace(own, estimator=make_pipeline(FunctionTransformer(part), own.estimator))
        with pytest.raises(UserError, match=words), ModelOutput(path) as output:
            output.save(model)
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [b"yesterday's"]


def test_what_only_this_process_knows_is_found_by_a_new_one(own, steps, monkeypatch, tmp_path):
    monkeypatch.setattr(steps, "GAIN", 2.0)
    with pytest.raises(UserError, match=r"new process .*other outputs.*global variables"):
        save_model(own, tmp_path / "m.bci")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("decoder", ["{}.py:make", "{}:make"])
def test_a_file_with_its_own_function_is_refused_before_any_recording_is_read(
    decoder, command, tmp_path, monkeypatch
):
    name = unique("mine").replace("-", "_")
    (tmp_path / f"{name}.py").write_text(
        f"{STEPS}\nfrom sklearn import linear_model, pipeline, preprocessing\n"
        "def make():\n"
        "    first = preprocessing.FunctionTransformer(log_power)\n"
        "    return pipeline.make_pipeline(first, linear_model.LogisticRegression())\n",
        "utf-8",
    )
    arguments = ["calibrate", "none.edf", "-o", "m.bci", "--decoder", decoder.format(name)]
    with pytest.raises(UserError) as refusal:
        command(*arguments)
    assert f"add {tmp_path.resolve()} to PYTHONPATH" in str(refusal.value)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    with pytest.raises(UserError, match=r"none\.edf"):
        command(*arguments)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("estimator.skops", lambda old: None),
        ("estimator.skops", lambda old: old[:-40]),
        ("estimator.skops", lambda old: pack(LogisticRegression())),
        ("estimator.skops", lambda old: rezipped(old, "schema.json", lambda _: "[" * 10**5)),
        ("manifest.json", in_manifest(lambda manifest: manifest.update(decoder="fbcsp"))),
        ("manifest.json", in_manifest(lambda manifest: manifest.pop("estimator"))),
        ("manifest.json", in_manifest(lambda each: each["estimator"].update(test_outputs=[1]))),
        ("decoder/bank.npy", lambda old: None),
    ],
)
def test_damage_is_told_before_anything_runs(name, change, saved, nothing_runs, tmp_path):
    with pytest.raises(UserError, match=r"altered\.bci: .*damaged"):
        load_model(altered(saved, tmp_path, name, change), trust=True)


@given(st.text(max_size=30), st.text(min_size=1, max_size=30))
def test_any_name_in_the_schema_is_shown_as_text(saved, module, name):
    node = {"content": [{"key": {"__module__": f"{module}\x1b[2J", "__class__": name}}]}
    with zipfile.ZipFile(saved) as file:
        packed = rezipped(file.read("estimator.skops"), "schema.json", lambda _: json.dumps(node))
    (shown,) = types_in(packed)
    assert shown.isprintable()


def test_a_type_that_the_list_would_miss_is_not_built():
    hidden = {"module_path": "os", "function": "getcwd"}  # as skops' first protocol names it
    schema = {"__module__": "builtins", "__class__": "dict", "__loader__": "FunctionNode"}
    schema |= {"content": hidden, "protocol": 0, "_skops_version": "0.1"}
    packed = rezipped(pack({}), "schema.json", lambda _: json.dumps(schema))
    assert types_in(packed) == ()
    with pytest.raises(UserError, match="cannot be rebuilt"):
        unpack(packed)


def test_an_estimator_that_never_repeats_itself_has_no_test_outputs(own, steps, monkeypatch):
    class Drifting(float):
        def __mul__(self, other):
            return other * random.uniform(0.5, 2)

    random = np.random.default_rng(0)
    monkeypatch.setattr(steps, "GAIN", Drifting())
    with zipfile.ZipFile(io.BytesIO(model_bytes(own))) as file:
        assert json.loads(file.read("manifest.json"))["estimator"]["test_outputs"] is None


EPOCHS = np.random.default_rng(0).normal(size=(24, 4, 128)).astype(np.float32)
LABELS = np.arange(24) % 2


def comes_back(estimator, epochs=EPOCHS):
    pack(estimator)
    packed = pack(estimator.fit(epochs, LABELS))
    opened = unpack(packed)
    assert np.array_equal(opened.predict_proba(epochs), estimator.predict_proba(epochs))
    assert list(opened.classes_) == [0, 1]
    assert type(clone(opened)) is type(estimator)
    return packed


def test_mnes_steps_come_back_with_their_info():
    import mne
    from mne.decoding import CSP, Scaler

    steps = Scaler(mne.create_info(4, 100.0, "eeg")), CSP(2), LogisticRegression()
    assert "mne.decoding.csp.CSP" in types_in(
        comes_back(make_pipeline(*steps), EPOCHS.astype(float))
    )


@pytest.mark.filterwarnings("ignore")  # braindecode's own
def test_networks_come_back_from_arrays_with_no_pickle():
    braindecode = pytest.importorskip("braindecode")
    import torch
    from braindecode.models import EEGNet
    from skorch import NeuralNetClassifier
    from skorch.callbacks import LRScheduler
    from torch import nn

    quick = {"max_epochs": 1, "batch_size": 8, "verbose": 0}
    schedule = [LRScheduler("CosineAnnealingLR", T_max=2)]
    built = EEGNet(n_chans=4, n_outputs=2, n_times=128)
    weighted = nn.CrossEntropyLoss(torch.ones(2))
    plain = nn.Sequential(nn.Flatten(), nn.Linear(512, 2), nn.BatchNorm1d(2), nn.Softmax(1))
    for network in (
        braindecode.EEGClassifier(EEGNet, callbacks=schedule, **quick),
        make_pipeline(FunctionTransformer(), braindecode.EEGClassifier("EEGNet", **quick)),
        braindecode.EEGClassifier(built, criterion=weighted, **quick),
        NeuralNetClassifier(plain, **quick),
    ):
        packed = comes_back(network)
        with zipfile.ZipFile(io.BytesIO(packed)) as file:
            assert {Path(name).suffix for name in file.namelist()} == {".json", ".npy"}
        state = torch.get_rng_state()
        unpack(packed)
        assert torch.equal(state, torch.get_rng_state())
