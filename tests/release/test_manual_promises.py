"""What the manual and examples of f83dc29 promise to programs, beyond the signatures in its pin.

Every expected value is that release's. These tests pass on its code too, and must go on doing so.
"""

import json
import socket
import zipfile
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from pythonosc.osc_message import OscMessage

from online_bci import Engine, Frame, load_model, save_model
from online_bci.client import DEFAULT_ENDPOINT, Client
from online_bci.controllers import drive
from online_bci.controllers.ros_settings import RosSettings
from online_bci.decoders.registry import DECODERS
from online_bci.engine.commands import CommandSettings
from online_bci.frame import NO_COMMANDS
from tests.live.rig import unique
from tests.release.surface import FORMAT_2_MODELS, SIMULATED
from tests.subscribing import frame, running
from tests.support import COMMAND, free_port

MODEL = FORMAT_2_MODELS / "auto.bci"
MANIFEST = {
    *("format", "format_version", "decoder", "settings", "classes", "rate_hz", "eog", "channels"),
    *("eog_channels", "source_channels", "sharpness", "commands", "above_chance", "scores"),
    *("sources", "events", "history"),
}
ARRAYS = {
    *("front_filter", "correction", "amplitude_uv", "flat_uv", "artifact_uv", "band_covariances"),
    *(f"memory/{name}" for name in ("signal", "age", "blocks", "parts", "held_out", "cues")),
    *(f"memory/{name}" for name in ("labels", "durations_s", "rejected", "runs", "numbers")),
}


def test_a_copy_of_the_wheelchair_example_finds_what_it_imports():
    from online_bci.errors import printable
    from online_bci.live.stopping import stop_requests

    assert printable("a\nb") == "a\\nb"
    with stop_requests(controller=True) as stop:
        assert stop.is_set() is False


def test_a_drive_keeps_its_moves_its_limits_and_its_attributes():
    assert drive.MOVES == {
        "feet": (0.5, 0.0),
        "both_hands": (0.5, 0.0),
        "tongue": (-0.2, 0.0),
        "left_hand": (0.2, 0.5),
        "right_hand": (0.2, -0.5),
    }
    assert drive.REARM_S == 1.0
    chair = drive.Drive()
    chair.state = "disarmed: press Enter to arm"  # the example sets it
    chair.arm(frame(command=None, command_id=0))
    chair.step(frame(command="right_hand"), 0.1)
    assert (chair.armed, chair.state, chair.speed, chair.turn) == (True, "armed", 0.05, -0.05)
    chair.disarm("by the button")
    assert (chair.armed, chair.state, chair.speed) == (False, "disarmed: by the button", 0)


def test_the_ros_node_keeps_its_parameters():
    released = {"rate_hz": 20, "stamped": False, "frame_id": "base_link", "ramp_per_s": 0.5}
    released |= {"max_hold_s": 4, "moves.feet": [0.5, 0]}
    assert released.items() <= RosSettings().parameters().items()


def test_the_client_s_own_frame_and_its_refusals():
    assert DEFAULT_ENDPOINT == "tcp://127.0.0.1:5555"
    endpoint = f"tcp://127.0.0.1:{free_port()}"
    with Client(endpoint) as client:
        for each in (client.latest(), *islice(client, 1)):
            assert (each.status, each.detail) == ("no_signal", f"no frames from {endpoint}")
            assert (each.run_id, each.command) == ("", None)
        assert client.connected is False
    assert list(client) == []
    with pytest.raises(ValueError, match="nowhere"):
        Client(endpoint, keys="nowhere")


def test_class_methods_keep_their_keywords():
    assert Frame.from_json(message=frame().to_json()) == frame()
    assert CommandSettings.at(threshold=0.7, n_classes=2).release == pytest.approx(0.64)


def test_use_model_takes_the_engine_s_keywords_and_detail_tells_a_model_with_no_commands():
    model = load_model(MODEL)
    engine, weak = Engine(model), replace(model, above_chance=False)
    first, second, third = np.split(np.load(SIMULATED)[:1200], 3)
    assert engine.push(first)[-1].detail is None
    engine.use_model(weak)
    assert (engine.gives_commands, engine.push(second)[-1].detail) == (False, NO_COMMANDS)
    options = {"adapt": False, "commands": model.commands_within(2.5), "tolerate_bad": 1}
    engine.use_model(weak, force_commands=True, drop_channels=["C3"], **options)
    assert (engine.gives_commands, engine.push(third)[-1].filled) == (True, ["C3"])


def test_every_decoder_keeps_its_name():
    assert set(DECODERS) >= {"fbcsp", "csp", "riemann", "auto", "csp-swlda", "fsde", "ica-cwt-cnn"}


def test_a_saved_model_has_what_the_manual_lists(tmp_path):
    save_model(load_model(MODEL), tmp_path / "m.bci")
    with zipfile.ZipFile(tmp_path / "m.bci") as pack:
        manifest = json.loads(pack.read("manifest.json"))
        assert set(pack.namelist()) >= {f"{name}.npy" for name in ARRAYS}
    assert set(manifest) >= MANIFEST
    assert manifest["format"] == "online-bci model"


def test_osc_keeps_its_addresses_their_order_and_their_arguments():
    with socket.socket(type=socket.SOCK_DGRAM) as game:
        game.bind(("127.0.0.1", 0))
        game.settimeout(60)
        options = ("--stream", unique(), "--bind", f"tcp://127.0.0.1:{free_port()}")
        osc = f"127.0.0.1:{game.getsockname()[1]}"
        with running(COMMAND, "serve", MODEL, *options, "--osc", osc):
            messages = [OscMessage(game.recv(4096)) for _ in range(4)]
    assert [(each.address, each.params) for each in messages] == [
        ("/bci/command", ["", 0]),
        ("/bci/status", ["no_signal"]),
        ("/bci/classes", list(load_model(MODEL).classes)),
        ("/bci/probabilities", [0, 0]),
    ]
