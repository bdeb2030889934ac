import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from online_bci.errors import UserError
from online_bci.recordings.channels import (
    GRAZ_2A_EEG,
    canonical_name,
    kind_of,
    numbered_names,
    pick_channels,
)
from online_bci.recordings.units import microvolts_per


def test_labels_become_standard_names():
    names = {"EEG-Fz": "Fz", "EEG:C3": "C3", "EEG FP1-REF": "Fp1", "C3..": "C3", "Fcz.": "FCz"}
    names |= {"T3": "T7", "t4": "T8", "EEG T5-LE": "P7", "T6": "P8", " poz ": "POz"}
    assert {label: canonical_name(label) for label in names} == names
    for kept in ("EOG-left", "EOG:ch01", "EEG 001", "C3-Cz", "Channel 5", "耳"):
        assert canonical_name(kept) == kept


@given(st.text() | st.from_regex(r"(EEG[ :-])?(Fp|t|CP)[1-6z]\.{0,2}(-REF)?", fullmatch=True))
def test_a_standard_name_stays_as_it_is(label):
    assert canonical_name(canonical_name(label)) == canonical_name(label)


@given(st.permutations(GRAZ_2A_EEG), st.sampled_from(["{}", "EEG-{}", "{}..", "eeg {}-Ref"]))
def test_channels_are_found_in_any_order_and_spelling(order, form):
    offered = ["Counter", *(form.format(name.upper()) for name in order)]
    assert [order[c - 1] for c in pick_channels(GRAZ_2A_EEG, offered, "amp")] == list(GRAZ_2A_EEG)


def test_missing_and_ambiguous_channels_are_refused_by_name():
    with pytest.raises(UserError, match="amp has no channel C4, Pz; its channels are C3"):
        pick_channels(["C3", "C4", "Pz"], ["C3"], "amp")
    with pytest.raises(UserError, match=r"could be C3 \(C3-A1, C3-A2\)"):
        pick_channels(["C3"], ["C3-A1", "C3-A2"], "amp")
    with pytest.raises(UserError, match="could be C3"):
        pick_channels(["C3"], ["C3", "C3"], "amp")
    assert pick_channels(["C3-A2", "EOG-left"], ["eog left", "C3-A1", "C3-A2"], "amp") == [2, 0]


def test_kinds_of_what_amplifiers_send():
    others = ["ACC_X", "AccZ", "SampleCounter", "DeviceTrigger", "Markers", "AUX_1", "Right AUX"]
    others += ["Trig1", "EX1", "Status", "STI 014", "Digital IOs", "Link Quality", "Timestamp"]
    others += ["Interpolate", "HardwareMarker", "Battery Level", "Gyroscope X", "ECG"]
    assert [label for label in others if kind_of(label, "EEG") != "other"] == []
    for label in (*GRAZ_2A_EEG, "A1", "Ch0", "TP9", "EEG 001", "", *numbered_names(2)):
        assert kind_of(label) == "eeg"
    for label in ("EOG-left", "EOG:ch01", "VEOG", "hEOG", "LOC"):
        assert kind_of(label, "EEG") == "eog"
    assert (kind_of("EX1", "EOG"), kind_of("Ch3", "misc")) == ("eog", "other")


@pytest.mark.parametrize(
    ("microvolts", "spellings"),
    [
        (1, ["uV", "µV", "μV", "ÂµV", "UV", "microvolts", "Micro Volt", "[uV]", "-6"]),
        (1e3, ["mV", "millivolts", "-3", "-3 (FIFF_UNITM_M)"]),
        (1e6, ["V", "volts", " Volt ", "0"]),
        (1e-3, ["nV"]),
        (None, ["", "unknown", "milliGs", "counts", "1", "eV"]),
    ],
)
def test_units(microvolts, spellings):
    assert {microvolts_per(unit) for unit in spellings} == {microvolts}


def test_what_the_daemon_imports_loads_no_heavy_library():
    code = (
        "import sys; from online_bci.recordings import channels, recording, units;"
        "print(*sys.modules)"
    )
    modules = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "online_bci.recordings.channels" in modules and not modules & {"scipy", "mne"}
