"""After a dropout, never a neighbour's headset.

The Crowns are mocks on a free local port, read by BrainFlow's own driver. For Bluetooth boards,
BrainFlow's session is replaced by its synthetic board's.
"""

import socket
import struct
import threading
import time
from contextlib import closing, contextmanager
from importlib.util import find_spec

import numpy as np
import pytest

from online_bci.acquisition import bridge, neurosity
from online_bci.acquisition.boards import Address, Chunk, Headset, find_board, load
from online_bci.console import connect
from online_bci.console.monitor import Cap
from online_bci.errors import UserError
from tests.acquisition.test_brainflow import open_inlet
from tests.live.rig import unique
from tests.subscribing import need, running
from tests.support import COMMAND, free_port, wait_for


@pytest.fixture(autouse=True)
def installed():
    need(find_spec("brainflow"), "the brainflow extra")


@contextmanager
def crowns(sending):
    """Yields their port. `sending` maps the ids that are on the air to their microvolts."""

    def padded(text):
        return text.encode() + bytes(4 - len(text) % 4)

    def send():
        began, count = time.monotonic(), 0
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
            while not stop.wait(max(began + count / 256 - time.monotonic(), 0)):
                for device, value in sending.copy().items():
                    message = padded(f"/neurosity/notion/{device}/raw") + padded(",[ffffffff]sis")
                    message += struct.pack(">8f", *[value] * 8) + padded(f"{1e3 * time.time():f}")
                    message += struct.pack(">i", count % 32) + padded("")
                    sender.sendto(message, ("127.0.0.1", port))
                count += 1

    port, stop = free_port(), threading.Event()
    (thread := threading.Thread(target=send)).start()
    try:
        yield port
    finally:
        stop.set()
        thread.join()


def test_a_crown_is_held_on_to_while_a_neighbours_sends():
    sending, name = {"a1": 1.0}, unique()
    with (
        crowns(sending) as port,
        running(COMMAND, "bridge", "--board=crown", f"--ip-port={port}", "--name", name) as program,
    ):
        program.expect("--serial-number a1")
        inlet = open_inlet(name)
        sending["b2"] = 2.0
        del sending["a1"]
        program.expect("connecting again")
        sending["a1"] = 3.0
        values = []
        while values.count(3) < 100:
            values.append(inlet.pull_sample(30)[0][0])
    assert set(values) <= {1, 3}


def test_of_two_crowns_or_none_the_user_is_told(monkeypatch):
    with crowns({"a1": 1, "b2": 2}) as port, pytest.raises(UserError, match=r"a1, b2.*--serial"):
        neurosity.sole_device("crown", port)
    monkeypatch.setattr(neurosity, "_WAIT_S", 0.2)
    with pytest.raises(UserError, match="sent nothing"):
        neurosity.sole_device("crown", port)


@pytest.mark.parametrize("is_found", [True, False])
def test_the_console_starts_a_bridge_again_only_for_the_same_device(monkeypatch, is_found):
    monkeypatch.setattr(connect, "_RESTART_S", 0.05)
    with crowns({"a1": 1.0}) as port:
        options = {"board": "crown", "ip-port": str(port)}
        if not is_found:  # the synthetic board stands in for a Muse
            options = {"board": "synthetic"}
            monkeypatch.setattr(connect, "find_board", lambda _: find_board("muse-2"))
        with closing(connect.Headset(options, lambda stream: Cap.recalled(stream, ()))) as headset:
            wait_for(lambda: headset.monitor, 60)
            (first := headset._child).close()
            wait_for(lambda: headset._child is not first or headset.view()["error"])
            if is_found:
                assert "--serial-number=a1" in headset._child._process.args
            else:
                assert "another person's headset" in headset.view()["error"]
                assert headset._child is first


@pytest.fixture
def sessions(monkeypatch):
    """The parameters of each session that is asked of BrainFlow."""
    shim, asked = load().BoardShim, []
    create = shim.__init__

    def synthetic(self, _board, params):
        asked.append(params)
        create(self, find_board("synthetic").id, params)

    monkeypatch.setattr(shim, "__init__", synthetic)
    return asked


@pytest.mark.parametrize("name", [None, "Muse-1A2B"])
def test_a_muse_is_sought_again_only_by_its_name(monkeypatch, sessions, name):
    def read(headset):
        chunk = true_read(headset)
        counts.append(len(chunk.eeg))
        if len(sessions) > 1:
            stop.set()
        return Chunk(*(part[: 0 if sum(counts) > 250 else None] for part in chunk))

    true_read, counts, stop = Headset.read, [], threading.Event()
    monkeypatch.setattr(Headset, "read", read)
    monkeypatch.setattr(bridge.Stamper, "_skipped", lambda _, numbers, __: np.zeros(len(numbers)))
    for constant in ("_DROPPED_S", "_HOLD_ON_S", "_RETRY_S"):
        monkeypatch.setattr(bridge, constant, 0.5)
    sender = bridge.Bridge(find_board("muse-2"), Address(serial_number=name), unique())
    if name:
        sender.run(stop)
    else:
        with pytest.raises(UserError, match=r"not sought again.*--serial-number"):
            sender.run(stop)
    assert [params.serial_number for params in sessions] == ([name] * 2 if name else [""])


def test_which_boards_need_a_name_to_reconnect():
    def lacking(board, **address):
        return find_board(board).flag_to_pick(Address(**address))

    assert lacking("muse-s-bled", mac_address="00") == "--serial-number"
    assert lacking("ganglion") == "--mac-address"
    assert not any(map(lacking, ("cyton", "synthetic", "playback", "unicorn")))
    assert not lacking("muse-2", mac_address="00")


def test_a_ganglions_firmware_is_asked_of_it_unless_it_is_given(sessions):
    Headset(find_board("ganglion"), Address(serial_port="none")).close()
    Headset(find_board("ganglion-native"), Address()).close()
    Headset(find_board("ganglion-native"), Address(other_info="fw:2")).close()
    Headset(find_board("muse-2"), Address()).close()
    assert [params.other_info for params in sessions] == ["fw:auto", "fw:auto", "fw:2", ""]
