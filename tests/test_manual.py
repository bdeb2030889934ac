"""The README and docs/: their links lead somewhere, and their commands and snippets run.

A simulated session stands in for every recording that they name.
"""

import json
import re
import shlex
import shutil
import subprocess
import sys
import textwrap
import types
from contextlib import ExitStack
from functools import cache
from importlib import import_module

import pytest
import typer

from online_bci import calibrate, evaluate
from online_bci.cli.main import COMMANDS
from online_bci.client import DEFAULT_ENDPOINT
from online_bci.decoders.registry import DECODERS, Entry
from online_bci.profile import BoardHeadset, load_profile
from online_bci.recordings.simulator import simulate_session, write_fif
from tests.live.rig import unique
from tests.subscribing import running
from tests.support import COMMAND, ROOT, free_port, run, run_here

PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text("utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}
ON_FILES = ("calibrate", "evaluate", "decode", "inspect", "keys")


def blocks(page, language=r"\w*"):
    found = re.findall(r"(?ms)^ *```(\w*)\n(.*?)^ *```$", PAGES[page])
    return [textwrap.dedent(text) for kind, text in found if re.fullmatch(language, kind)]


def links(page):
    """Each link's file, and its heading or nothing."""
    found = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page])
    here = ROOT / page
    return [((here.parent / target).resolve() if target else here, to) for target, to in found]


def anchors(path):
    prose = re.sub(r"(?s)```.*?```", "", path.read_text("utf-8").lower())
    return [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in re.findall(r"(?m)^#+ (.*)", prose)]


@cache
def parser_of(name):
    app = typer.Typer()
    app.command()(getattr(import_module(f"online_bci.cli.{name}"), name))
    return typer.main.get_command(app)


def commands(page):
    """The arguments of each `online-bci` line, less what is optional or for the shell."""
    before = r"\$ |(?:\w+=\S+ )+|\.venv\S+"
    lines = re.findall(rf"(?m)^(?:{before})?online-bci ([^#>\[\n]*)", "".join(blocks(page)))
    return [shlex.split(line) for line in lines]


def on_stand_ins(arguments):
    return [re.sub(r"^(\w+)\.[gx]df$", stand_in, word) for word in arguments]


def stand_in(match):
    return "later.fif" if match[1] in ("later", "live") else "session.fif"


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    for number, name in enumerate(["session.fif", "later.fif"]):
        options = {"trials_per_class": 10, "rate_hz": 100.0, "n_eeg": 5, "block_s": 0}
        session = simulate_session(session=number, classes=("left_hand", "right_hand"), **options)
        write_fif(session, folder / name)
    assert run("calibrate", "session.fif", "-o", "models/me.bci", cwd=folder).returncode == 0
    (folder / "pipeline.py").write_text(blocks("docs/researcher.md", "python")[0], "utf-8")
    (folder / "study.toml").write_text(*blocks("docs/studies.md", "toml"), "utf-8")
    return folder


@pytest.fixture
def folder(prepared, tmp_path):
    return shutil.copytree(prepared, tmp_path / "work")


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_to_files_and_headings(page):
    broken = [
        f"{path.name}#{anchor}"
        for path, anchor in links(page)
        if not path.exists() or (anchor and anchor not in anchors(path))
    ]
    assert not broken


def test_the_readme_lists_every_page_and_every_picture_is_shown():
    docs = (ROOT / "docs").resolve()
    assert not set(docs.glob("*.md")) - {path for path, _ in links("README.md")}
    assert not set(docs.glob("pictures/*")) - {path for page in PAGES for path, _ in links(page)}


def test_the_flags_in_the_prose_exist():
    known = {"--help", "--version"}
    for name in COMMANDS:
        known.update(*(each.opts + each.secondary_opts for each in parser_of(name).params))
    scripts = "".join(path.read_text("utf-8") for path in ROOT.glob("scripts/**/*.py"))
    known.update(re.findall(r'"(--[a-z-]+)"', scripts))
    named = [(page, flag) for page in PAGES for flag in re.findall(r"`(--[a-z-]+)", PAGES[page])]
    assert len(named) > 50
    assert not [(page, flag) for page, flag in named if flag not in known]


def test_the_carer_s_buttons_are_on_the_screens():
    files = [*ROOT.glob("online_bci/*/static/*"), ROOT / "online_bci/console/morning.py"]
    screens = "".join(path.read_text("utf-8") for path in files)
    # Bold words that end a clause are a step's title or a warning.
    buttons = re.findall(r"\*\*([^*]+)\*\*", " ".join(PAGES["docs/carer.md"].split()))
    buttons = {words for words in buttons if words[-1] not in ".,"}
    assert {"Start", "Try again"} < buttons
    labels = {label.strip() for label in re.split(r'["`<>]', screens)}
    assert buttons - labels <= {"Rest"}  # a class, whose name the page is sent


def test_the_example_profile_loads(tmp_path):
    (path := tmp_path / "profiles" / "Ana.toml").parent.mkdir()
    path.write_text(*blocks("docs/console.md", "toml"), "utf-8")
    assert load_profile(path).headset == BoardHeadset("cyton", {"--serial-port": "COM3"})


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)])
def test_commands_parse_and_those_on_files_run(page, folder, monkeypatch):
    monkeypatch.chdir(folder)
    for name, *arguments in commands(page):
        parser_of(name).make_context(name, list(arguments))
        if {"fsde", "ica-cwt-cnn"} & set(arguments):  # slow, and test_published.py calibrates them
            continue
        if name in ON_FILES and "--events" not in arguments:  # the stand-in has no such codes
            run_here(name, *on_stand_ins(arguments))
            sys.modules.pop("pipeline", None)  # the next page has its own copy


def test_the_readme_s_three_terminals_and_its_subscriber(folder, monkeypatch):
    stream, endpoint = unique("amp"), f"tcp://127.0.0.1:{free_port()}"
    monkeypatch.chdir(folder)
    monkeypatch.setenv("ONLINE_BCI_SERVE_BIND", endpoint)
    replay, serve, listen = (
        [stream if word == "amp" else word for word in on_stand_ins(arguments)]
        for arguments in commands("README.md")[-3:]
    )
    (snippet,) = blocks("README.md", "python")
    with ExitStack() as stack:
        *_, listener, subscriber = (
            stack.enter_context(running(*command))
            for command in (
                (COMMAND, *replay),
                (COMMAND, *serve),
                (COMMAND, *listen, endpoint),
                (sys.executable, "-u", "-c", snippet.replace(DEFAULT_ENDPOINT, endpoint)),
            )
        )
        assert json.loads(listener.expect('"status":"ok"'))["source"] == stream
        subscriber.expect("right_hand")


def test_the_researcher_s_experiment_leaves_a_file_that_evaluate_reads(folder):
    stream, markers, endpoint = unique("amp"), unique("cues"), f"tcp://127.0.0.1:{free_port()}"
    snippet = blocks("docs/researcher.md", "python")[1].replace(DEFAULT_ENDPOINT, endpoint)
    snippet = snippet.replace('"experiment"', repr(markers)).replace("* 10, 20", "* 1, 2")
    options = ("--stream", stream, "--bind", endpoint, "--record", "live.xdf", "--markers", markers)
    serve = [COMMAND, "serve", "models/me.bci", *options, "--exit-with-stdin"]
    with (
        running(COMMAND, "replay", folder / "later.fif", "--name", stream, "--loop"),
        subprocess.Popen(serve, cwd=folder, stdin=subprocess.PIPE),
    ):
        subprocess.run([sys.executable, "-c", snippet], check=True, capture_output=True)
    rows = evaluate(folder / "models/me.bci", folder / "live.xdf")["trials"]
    assert sorted(row["cue"] for row in rows) == ["left_hand", "right_hand"]


def test_the_manual_stays_short():
    assert sum(len(text.split()) for text in PAGES.values()) < 25_750


@pytest.mark.parametrize("page", ["docs/python.md", "docs/estimators.md"])
def test_a_python_page_runs(page, folder):
    for snippet in blocks(page, "python"):
        shown = subprocess.check_output([sys.executable, "-c", snippet], cwd=folder, text=True)
        assert re.search(r"0\.\d+|1\.0| ok ", shown.splitlines()[-1])


def test_the_example_decoder_works(prepared, monkeypatch):
    module = types.ModuleType("online_bci.decoders.nearest")
    exec(*blocks("docs/architecture.md", "python"), vars(module))
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.setitem(DECODERS, "nearest", Entry("nearest"))
    model = calibrate(prepared / "session.fif", decoder="nearest")
    assert evaluate(model, prepared / "later.fif")["max_kappa"] > 0.55  # measured: 0.7
    assert model.describe() == {"Features": "5 log variances"}
