import os
import re

import numpy as np
import pytest

from online_bci.recordings.read import read_recording, read_recordings
from online_bci.recordings.related_files import files_drawn_in
from tests.recordings.makers import cues_of, make_raw, noise, pulses, refused, save

NAMES = ("C3", "Oz", "Up", "FDI_R", "Line")
TYPES = ("EEG", "EEG", "VEOG", "EMG", "TRIG")


@pytest.fixture
def run(tmp_path):
    def write(number=1):
        folder = tmp_path / "set/sub-1/ses-a/eeg"
        folder.mkdir(parents=True, exist_ok=True)
        signal = np.column_stack([noise(n_channels=4), pulses((500, 7))])
        raw = make_raw((), signal, NAMES)
        return save(raw, folder / f"sub-1_ses-a_task-mi_run-{number}_eeg.vhdr")

    return write


def channels(path, bad=""):
    rows = [f"{n}\t{t}\t{'bad' if n == bad else 'good'}" for n, t in zip(NAMES, TYPES, strict=True)]
    path.write_text("\n".join(["name\ttype\tstatus", *rows]), "utf-8")
    return path


def test_types_and_bad_channels(run):
    path = run()
    channels(path.with_name("sub-1_ses-a_task-mi_run-1_channels.tsv"), bad="Oz")
    recording = read_recording(path)
    assert (recording.eeg, recording.eog, recording.codes) == (("C3",), ("Up",), (("7", 1),))
    (kept,) = read_recordings([path], needed_channels=["C3", "Oz"])
    assert (kept.eeg, kept.marked_bad) == (("C3", "Oz"), ("Oz",))


def test_a_channel_that_is_bad_in_one_run_of_two_is_only_marked(run, tmp_path):
    paths = [run(1), run(2)]
    channels(tmp_path / "set/channels.tsv")
    channels(paths[1].with_name("sub-1_run-2_channels.tsv"), bad="Oz")
    first, second = read_recordings(paths)
    assert (first.eeg, first.marked_bad, second.marked_bad) == (second.eeg, (), ("Oz",))


def test_the_nearest_sidecar_whose_entities_fit_holds(run, tmp_path):
    path, root = run(), tmp_path / "set"
    channels(tmp_path / "channels.tsv")  # outside the data set
    channels(root / "task-other_channels.tsv")
    assert len(read_recording(path).eeg) == 5
    channels(root / "task-mi_channels.tsv")
    assert read_recording(path).eeg == ("C3", "Oz")
    nearer = channels(root / "sub-1/sub-1_channels.tsv", bad="C3")
    assert read_recording(path).eeg == ("Oz",)
    (events := root / "task-mi_events.tsv").write_text("onset\ttrial_type\n3\tfeet\n", "utf-8")
    assert cues_of(path) == [(3, "feet")]
    assert {nearer, events} <= set(files_drawn_in(path))


def test_faulty_sidecars_are_named(run, caplog):
    path = run()
    table = path.with_name("sub-1_channels.tsv")
    table.write_text("name\ttype\nC3\tEEG\nFDI\tEMG\n", "utf-8")
    path.with_name("sub-1_events.tsv").write_text("onset\ttrial_type\n", "utf-8")
    assert "sub-1_events.tsv: has headings but no rows" in refused(path)
    assert "does not have: FDI" in caplog.text
    table.write_text("C3\tEEG\n", "utf-8")
    assert "no column `name`" in refused(path)


def annexed(root):
    """Put each file behind a link, as DataLad does. Returns where each one's content is."""
    contents = {}
    for number, file in enumerate([path for path in root.rglob("*") if path.is_file()]):
        key = f"MD5E-s{number}--0f{file.suffix}"
        content = contents[file.suffix] = root / ".git/annex/objects/Xk/9p" / key / key
        content.parent.mkdir(parents=True)
        file.rename(content)
        try:
            file.symlink_to(os.path.relpath(content, file.parent))
        except OSError:
            pytest.skip("needs the right to make links")
    return contents


@pytest.mark.parametrize("suffix", [".vhdr", ".set", ".edf"])
def test_a_data_set_behind_links_keeps_its_sidecars(tmp_path, suffix):
    root = tmp_path / "set"
    (folder := root / "sub-1/eeg").mkdir(parents=True)
    path = save(make_raw((), noise(n_channels=5), NAMES), folder / f"sub-1_task-mi_eeg{suffix}")
    channels(root / "task-mi_channels.tsv", bad="Oz")
    (folder.parent / "sub-1_events.tsv").write_text("onset\ttrial_type\n3\tfeet\n", "utf-8")
    annexed(root)
    assert (read_recording(path).eeg, cues_of(path)) == (("C3",), [(3, "feet")])


@pytest.mark.parametrize("suffix", [".vhdr", ".vmrk", ".eeg", ".tsv"])
@pytest.mark.parametrize("as_text", [False, True])  # as where there are no links
def test_content_that_was_not_fetched(run, tmp_path, suffix, as_text):
    path = run()
    channels(path.with_name("sub-1_channels.tsv"))
    content = annexed(tmp_path / "set")[suffix]
    content.unlink()
    if as_text:
        (link,) = path.parent.glob(f"*{suffix}")
        link.unlink()
        link.write_text(f"/annex/objects/{content.name}\n", "ascii")
    assert re.search(rf"\{suffix}\b.* not been fetched; run: datalad get", refused(path))
