import json
from dataclasses import replace

import pytest

from online_bci.acquisition import lsl
from online_bci.acquisition.inlet import Inlet, StreamLostError
from online_bci.acquisition.lsl import Wanted, choose_stream, parse_stream, successor, the_one
from online_bci.errors import UserError
from tests.live.rig import Sender, marker_sender, unique
from tests.support import run, wait_for

HEADER = """<info><name>amp</name><hostname>lab</hostname><uid>1</uid><created_at>100</created_at>
<channel_count>2</channel_count><nominal_srate>250</nominal_srate>
<channel_format>float32</channel_format><desc>{}</desc></info>"""
OURS = parse_stream(HEADER.format(""), None, described=True)
RESTART = replace(OURS, uid="2", created_at=201.0, source_id="random each time")


@pytest.mark.parametrize(
    ("labels", "wanted"),
    [([], ("", "")), (["C3"], ("C3", "")), ([" C3 ", "&#01;"], ("C3", "�")), ("abc", ("", ""))],
)
def test_a_description_gives_one_label_a_channel(labels, wanted):
    channels = "".join(f"<channel><label>{label}</label></channel>" for label in labels)
    header = HEADER.format(f"<channels>{channels}</channels>")
    assert parse_stream(header, None, described=True).labels == wanted


@pytest.mark.parametrize(
    ("streams", "wanted"),
    [
        ([], None),
        ([OURS], OURS),
        ([OURS, RESTART], RESTART),
        ([replace(RESTART, name="other")], None),
        ([replace(RESTART, described=False)], None),
        ([OURS, replace(RESTART, host="next door")], OURS),
    ],
)
def test_successor(streams, wanted):
    assert successor(OURS, 200.0, streams, silent_s=40.0) == wanted


@pytest.mark.parametrize(
    ("streams", "words"),
    [
        ([replace(RESTART, host="next door")], "not from lab"),
        ([replace(RESTART, origin="simulation")], "is a simulation"),
        ([replace(RESTART, created_at=150.0)], "beside"),
        ([replace(RESTART, created_at=50.0)], "beside"),
        ([RESTART, replace(RESTART, uid="3")], "2 streams"),
    ],
)
def test_a_doubtful_successor_is_refused(streams, words):
    with pytest.raises(UserError, match=words):
        successor(OURS, 200.0, streams, silent_s=40.0)


@pytest.mark.parametrize(("silent_s", "its_clock"), [(40.0, 39.0), (4000.0, 39.0)])
def test_an_older_looking_stream_is_taken_only_from_a_host_that_has_rebooted(
    monkeypatch, silent_s, its_clock
):
    early = replace(RESTART, created_at=30.0)
    monkeypatch.setattr(lsl, "_clock_of", lambda _: its_clock)
    assert successor(OURS, 200.0, [early], silent_s) == early
    monkeypatch.setattr(lsl, "_clock_of", lambda _: 200.0 + silent_s)
    with pytest.raises(UserError, match="beside"):
        successor(OURS, 200.0, [early], silent_s)


def test_a_namesake_is_still_refused_when_the_silence_has_outlasted_its_creation_time():
    theirs = Sender(2)
    stream = choose_stream(Wanted(theirs.name))
    ours = replace(stream, uid="ours", created_at=stream.created_at + 1e-3)
    with pytest.raises(UserError, match="another person"):
        successor(ours, lsl.now(), [stream], silent_s=2 * lsl.now() - 1)


def test_an_inlet_that_cannot_be_built_ends_no_search(monkeypatch):
    sender = Sender(2)

    def fail(*_, **__):
        raise RuntimeError("could not create stream inlet")

    monkeypatch.setattr(lsl.load(), "StreamInlet", fail)
    (stream,) = wait_for(lambda: lsl.find_streams(Wanted(sender.name)))
    assert not stream.described
    with pytest.raises(StreamLostError):
        Inlet(stream)


def test_a_simulation_is_not_taken_unasked_and_the_error_says_how_to(monkeypatch):
    monkeypatch.setattr(lsl, "find_streams", lambda: [replace(OURS, origin="simulation")])
    with pytest.raises(UserError, match=r"'amp' \(a simulation\).*with --stream"):
        choose_stream(Wanted(), timeout_s=0)
    assert choose_stream(Wanted("amp")).name == "amp"


def test_namesakes_on_two_hosts_are_told_apart_by_host():
    streams = [OURS, replace(RESTART, host="Next")]
    with pytest.raises(UserError, match="--host"):
        the_one(streams)
    assert the_one(list(filter(Wanted("amp", "next").matches, streams))).host == "Next"


def test_an_inlet_gives_markers_as_text_and_tells_of_a_lost_sender():
    sender = Sender(1, rate_hz=0, format="int32", kind="Markers")
    with Inlet(choose_stream(Wanted(sender.name), markers=True)) as inlet:
        assert inlet.pull_markers(0.01) == []
        sender.outlet.push_sample([769], 5.0)
        assert inlet.pull_markers(30) == [("769", 5.0)]
        sender.close()
        with pytest.raises(StreamLostError, match=sender.name):
            inlet.pull(30)


def test_streams_says_what_fits_and_why_not(model, model_file):
    good = Sender(model.channels, name=unique("[red]\x1b"), rate_hz=500, origin="replay")
    short, cues = Sender(model.channels[1:]), unique()
    markers = marker_sender(cues)
    lines = run("streams", model_file).stdout.splitlines()
    shown = good.name.replace("\x1b", "�")
    assert any(line.startswith(f"{shown}: fits") and "--stream" in line for line in lines)
    assert any(line.startswith(f"{short.name}: does not fit") and "Fz" in line for line in lines)
    found = {s["name"]: s for s in json.loads(run("streams", model_file, "--json").stdout)}
    assert [found[name]["fits"] for name in (shown, short.name, cues)] == [True, False, False]
    assert not markers.have_consumers()


def test_streams_tells_namesakes_apart_and_how_to_do_without_eog(model, model_file):
    whole = Sender(model.channels, source_id="whole")
    eyeless = Sender(model.eeg, name=whole.name, source_id="eyeless")
    lines = run("streams", model_file).stdout.splitlines()
    ours = [line for line in lines if line.startswith(f"{eyeless.name} on ")]
    assert any("'whole': fits" in line for line in ours)
    assert any("'eyeless': does not fit" in line and "--eog off" in line for line in ours)
