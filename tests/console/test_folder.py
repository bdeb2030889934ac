from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from online_bci import save_model
from online_bci.console.folder import Folder
from online_bci.errors import UserError


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return Folder(tmp_path_factory.mktemp("any") / "work")


def link(path, target):
    try:
        path.symlink_to(target, target_is_directory=target.is_dir())
    except OSError:
        pytest.skip("this account cannot make links")


@given(st.lists(st.sampled_from(["..", ".", "/", "\\", "work", "a", "\0", "~"])).map("".join))
def test_no_name_leads_outside(folder, name):
    for find in (
        folder.path,
        folder.new_recording,
        lambda person: folder.new_recording("a", person),
    ):
        try:
            path = find(name)
        except UserError:
            continue
        assert path.resolve().is_relative_to(folder.root)


def test_links_out_are_neither_listed_read_nor_written_through(tmp_path):
    folder, outside = Folder(tmp_path / "work"), tmp_path / "outside"
    outside.mkdir()
    (outside / "a.xdf").touch()
    (folder.root / "b.XDF").touch()
    link(folder.root / "a.xdf", outside / "a.xdf")
    link(folder.root / "recordings", outside)
    assert [file["name"] for file in folder.listing()["recordings"]] == ["b.XDF"]
    for refused in (lambda: folder.recording("a.xdf"), lambda: folder.new_recording("new")):
        with pytest.raises(UserError, match="outside the working folder"):
            refused()


def test_a_header_cannot_draw_in_a_file_from_outside(tmp_path):
    folder = Folder(tmp_path)
    (tmp_path / "in.vhdr").write_bytes(b"DataFile=in.eeg\r\nMarkerFile=in.vmrk\r\n")
    (tmp_path / "out.vhdr").write_bytes(b"DataFile=../out.eeg\r\n")
    assert folder.recording("in.vhdr") == folder.root / "in.vhdr"
    with pytest.raises(UserError, match="outside"):
        folder.recording("out.vhdr")


def test_files_are_listed_with_their_person_and_loose_ones_without(tmp_path):
    folder = Folder(tmp_path)
    people = {"recordings/Zoë/a.xdf": "Zoë", "recordings/a.xdf": "", "other/Al/a.xdf": ""}
    assert folder.name(folder.new_recording("a", " Zoë ")) == "recordings/Zoë/a.xdf"
    for name in people:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    assert {file["name"]: file["person"] for file in folder.listing()["recordings"]} == people
    for person in ("a/b", "nul", "Al.", "Al.mff", "node_modules"):
        with pytest.raises(UserError, match="cannot name a person's folder"):
            folder.new_recording("a", person)


@pytest.mark.parametrize("name", ["O'Brien", "प्रिया", "สมศักดิ์", "نیک\u200cبخت", "Ann & Bo, Jr"])
def test_a_name_in_any_script_names_a_person_and_a_file(folder, name):
    assert folder.name(folder.new_recording(name, name)) == f"recordings/{name}/{name}.xdf"


@pytest.mark.parametrize("name", ["a:b", "a\nb", "a\u202eb", ".hidden", "ก" * 80])
def test_a_name_that_some_system_could_not_keep_is_refused(folder, name):
    with pytest.raises(UserError, match="cannot name a file"):
        folder.new_recording(name)


def test_a_model_is_listed_as_whose_it_says_and_reports_are_found(tmp_path, model):
    save_model(replace(model, person="Bo", date="2025-03-01"), tmp_path / "models/Al/m.bci")
    for name in ("models/Al/m.html", "site/index.html"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    listing = Folder(tmp_path).listing()
    assert [(file["person"], file["date"]) for file in listing["models"]] == [("Bo", "2025-03-01")]
    assert [file["name"] for file in listing["reports"]] == ["models/Al/m.html"]


def test_nothing_is_replaced(tmp_path):
    folder = Folder(tmp_path)
    for name in ("recordings/Zoë 1.xdf", "models/m.bci", "models/m-2.html"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    assert folder.name(folder.new_recording("Zoë 1.xdf")) == "recordings/Zoë 1-2.xdf"
    assert folder.name(folder.new_model("m")) == "models/m-3.bci"
    assert [file["name"] for file in folder.listing()["models"]] == ["models/m.bci"]


@pytest.mark.parametrize(
    ("recording", "part"),
    [
        ("a.set", "a.fdt"),
        ("a_raw.fif", "a_raw-1.fif"),
        ("a.cdt", "a.cdt.dpa"),
        ("a.csv", "a_intervalMarker.csv"),
        ("sub-1_eeg.edf", "sub-1_events.tsv"),
        ("a.mff", "a.mff/signal1.bin"),
    ],
)
def test_no_part_of_a_recording_may_lead_outside(tmp_path, recording, part):
    folder = Folder(tmp_path / "work")
    (tmp_path / "outside").touch()
    (folder.root / part).parent.mkdir(exist_ok=True)
    (folder.root / recording).touch()
    assert folder.recording(recording) == folder.root / recording
    link(folder.root / part, tmp_path / "outside")
    with pytest.raises(UserError, match="outside the working folder"):
        folder.recording(recording)


def test_each_recording_is_listed_once_and_its_parts_are_not(tmp_path):
    (tmp_path / "d.mff").mkdir()
    for name in (
        "a.csv",
        "b.vhdr",
        "b.eeg",
        "c.dat",
        "c_events.tsv",
        "README.txt",
        "d.mff/log.txt",
    ):
        (tmp_path / name).write_bytes(b"123")
    listed = {file["name"]: file["bytes"] for file in Folder(tmp_path).listing()["recordings"]}
    assert listed == dict.fromkeys(("a.csv", "b.vhdr", "c.dat", "d.mff"), 3)
