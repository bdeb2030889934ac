"""The habits of real senders, imitated over real LSL: each must decode like the clean stream."""

from contextlib import ExitStack
from dataclasses import dataclass, field, replace

import numpy as np
import pytest
from scipy.signal import resample_poly

from online_bci import save_model
from online_bci.acquisition import lsl
from online_bci.acquisition.connection import Scale
from tests.live.rig import PATIENT, Sender, Served, assert_same, expected_frames, unique
from tests.support import wait_for


@dataclass
class Case:
    labels: object
    signal: np.ndarray
    sender: dict = field(default_factory=dict)
    feed: dict = field(default_factory=dict)
    options: tuple = ()


def decode_all(model_file, cases):
    """The frames and log of each case. The daemons start together, to share the wait for LSL."""
    with ExitStack() as stack:
        pairs = {}
        for name, case in cases.items():
            sender = Sender(case.labels, **case.sender)
            options = ("--stream", sender.name, *PATIENT, *case.options)
            pairs[name] = sender, stack.enter_context(Served(model_file, *options))
        return {
            name: (served.feed(sender, cases[name].signal, **cases[name].feed), served.log)
            for name, (sender, served) in pairs.items()
        }


@pytest.fixture(scope="module")
def clean(eeg):
    return eeg[:2000]


@pytest.fixture(scope="module")
def expected(model, clean):
    return expected_frames(model, clean)


def test_channels_are_found_by_name_or_by_the_only_possible_order(model, clean, tmp_path):
    model = replace(model, eeg=("T7", *model.eeg[1:]))
    model = replace(model, source_channels=model.channels)
    save_model(model, tmp_path / "t7.bci")
    order = np.random.default_rng(0).permutation(25)
    styles = ["EEG {}-REF", "{}..", "EEG:{}", "{}"]
    respelt = [styles[i % 4].format(name.upper()) for i, name in enumerate(("T3", *model.eeg[1:]))]
    shuffled = [[*respelt, *model.eog][column] for column in order]
    counter = np.arange(len(clean))[:, None]
    padded = np.hstack([counter + 1.7e9, counter * 0, clean[:, order], counter, counter * np.nan])
    extras = ["Timestamp", "Trig1", *shuffled, "SampleCounter", "ACC_X"]
    cases = {
        "extras": Case(extras, padded, {"kind": "signal", "name": unique("Ann's é")}),
        "no labels": Case(25, clean, {"kind": "Data"}, {"sizes": (1,)}),
        "named by flag": Case(
            [f"Ch{i}" for i in range(29)], padded, options=("--channel-names", ",".join(extras))
        ),
    }
    for frames, log in decode_all(tmp_path / "t7.bci", cases).values():
        assert_same(frames, expected_frames(model, clean))
        assert "warning" not in log


def test_units_are_read_or_inferred(model, model_file, clean, expected):
    cases = {
        "declared": Case(model.channels, clean / 1e3, {"unit": "milliVolts"}),
        "undeclared": Case(model.channels, clean / 1e3, {"unit": None}, {"sizes": (3,)}),
        "volts as microvolts": Case(model.channels, clean / 1e6, {"unit": "µV"}),
        "microvolts as volts": Case(model.channels, clean, {"unit": "V"}),
        "counts": Case(
            model.channels,
            np.round(clean / 1e-5),
            {"unit": "counts", "format": "int32"},
            options=("--unit", 1e-5),
        ),
    }
    for name, (frames, log) in decode_all(model_file, cases).items():
        assert_same(frames, expected, 1e-5 if name == "counts" else 1e-6)
        assert ("--unit" in log) == (name not in ("declared", "counts"))


def test_the_unit_is_inferred_through_lost_packets(model, clean):
    signal, scale = clean[:50] / 1e6, Scale(model, None, "amp", fixed=False)
    signal[20:28] = np.nan
    scale.watch(signal)
    assert set(scale.factors) == {1e6}


def test_a_fault_is_never_scaled_into_looking_fine(model, model_file, clean):
    signal = np.vstack([clean[:600] / 1e3, clean[600:1300], clean[1300:] / 1e6])
    cases = {"fault": Case(model.channels, signal, {"unit": "mV"})}
    frames, _ = decode_all(model_file, cases)["fault"]
    assert frames[59]["status"] == "ok"
    assert "ok" not in {frame["status"] for frame in frames[60:]}


def test_rates_offsets_hum_and_integers_change_no_decision(model, model_file, clean, expected):
    def at(rate_hz, hum_hz):
        signal = resample_poly(clean, rate_hz, 250, padtype="line")
        seconds = np.arange(len(signal))[:, None] / rate_hz
        hum = 10 * np.sqrt(2) * model.amplitude_uv * np.sin(2 * np.pi * hum_hz * seconds)
        return signal + hum + np.linspace(-180_000, 180_000, 25) + 20 * seconds

    cases = {
        "OpenBCI": Case(25, at(250, 60), {"format": "float32"}, {"sizes": (10,)}),
        "BioSemi": Case(model.channels, at(2048, 50), {"rate_hz": 2048}, {"sizes": (27,)}),
        "eego": Case(model.channels, at(500, 50) / 1e6, {"rate_hz": 500}),
        "slower": Case(model.channels, at(160, 60), {"rate_hz": 160}),
        "integers": Case(model.channels, np.round(clean), {"format": "int16"}),
    }
    for name, (frames, _) in decode_all(model_file, cases).items():
        assert len(frames) == len(expected), name
        # The first window holds the filters' transient from the hum's onset.
        pairs = list(zip(frames, expected, strict=True))[75:]
        assert {frame["status"] for frame, _ in pairs} == {"ok"}, name
        assert np.mean([a["label"] == b["label"] for a, b in pairs]) >= 0.95, name


def test_odd_stamps_change_nothing_and_time_stays_ours(model, model_file, clean, expected):
    rng = np.random.default_rng(0)
    jumps = iter(np.repeat([0, -3, -1000, -1000.2], 5))
    from_zero = iter(np.split(np.arange(len(clean)) / 250, 20))
    restamps = {
        "default": lambda stamps: None,
        "jitter": lambda stamps: stamps + rng.uniform(-0.1, 0.1, len(stamps)),
        "from zero": lambda stamps: next(from_zero),
        "Unix": lambda stamps: stamps + 1.7e9,
        "jumping back": lambda stamps: stamps + next(jumps),
    }
    cases = {name: Case(model.channels, clean, feed={"restamp": f}) for name, f in restamps.items()}
    started = lsl.now()
    for frames, _ in decode_all(model_file, cases).values():
        assert_same(frames, expected)
        times = [frame["time"] for frame in frames]
        assert started - 1 < times[0] < times[-1] < lsl.now() + 0.1
        assert (np.diff(times) > 0).all()


def test_a_huge_chunk_is_decoded_whole_and_its_newest_frames_sent(
    model, model_file, clean, expected
):
    sender = Sender(model.channels)
    with Served(model_file, "--stream", sender.name) as served:
        served.until_status("no_signal")
        sender.await_consumer()
        stamp = lsl.now()
        sender.outlet.push_chunk(clean, stamp)
        wait_for(lambda: served.decoded and served.decoded[-1]["sample"] == len(clean))
    assert_same(served.decoded, [expected[each["sample"] // 10 - 1] for each in served.decoded])
    assert len(served.decoded) < 100  # a loaded machine may receive the chunk in parts
    assert served.decoded[-1]["time"] == pytest.approx(stamp, abs=0.5)


@pytest.mark.filterwarnings("ignore")
def test_mne_lsl_player_is_a_good_amplifier(model, model_file, clean, expected):
    import mne
    from mne_lsl.player import PlayerLSL

    info = mne.create_info(list(model.channels), 250, ["eeg"] * 22 + ["eog"] * 3)
    raw = mne.io.RawArray(clean.T / 1e6, info, verbose=False)
    name = unique()
    with Served(model_file, "--stream", name) as served, PlayerLSL(raw, 10, name=name):
        frame = served.until_status("ok")
        assert frame["time"] == pytest.approx(lsl.now(), abs=5)
        assert "--unit" not in served.log
    # The daemon joined at some chunk of the file: its frames are those from one such start.
    frames = [frame for frame in served.decoded if frame["probabilities"]]
    looped = np.tile(clean, (2, 1))
    errors = (
        max(
            abs(p - frames[0]["probabilities"][label]) for label, p in last["probabilities"].items()
        )
        for start in range(0, len(clean), 10)
        if (last := expected_frames(model, looped[start : start + frames[0]["sample"]])[-1])[
            "probabilities"
        ]
    )
    assert any(error < 1e-6 for error in errors)
