import logging
import shutil
import stat
import sys

import pytest
import zmq
import zmq.auth

from online_bci.client import Client, read_key
from online_bci.errors import UserError
from online_bci.live import zeromq as curve
from tests.subscribing import Publisher
from tests.support import assert_refused, run, wait_for


@pytest.fixture
def keys(tmp_path):
    curve.make_keys(tmp_path / "keys", ["chair", "laptop"])
    return tmp_path / "keys"


@pytest.fixture
def log(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("online_bci"), "propagate", True)
    return caplog


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_only_listed_clients_hear_frames_and_the_list_is_read_afresh(keys, log):
    listing = keys / "daemon/allowed/laptop.key"
    listing.rename(keys / "aside")
    with (
        Publisher(keys=keys / "daemon") as publisher,
        Client(publisher.endpoint) as plain,
        Client(publisher.endpoint, keys=keys / "laptop") as laptop,
        Client(publisher.endpoint, keys=str(keys / "chair")) as chair,
    ):
        wait_for(lambda: "refused a client at 127.0.0.1" in log.text)
        wait_for(lambda: chair.latest().seq > 30)
        assert laptop.latest().run_id == ""
        (keys / "daemon/allowed/broken.key").write_text("half a fi")
        (keys / "aside").rename(listing)
        wait_for(lambda: laptop.latest().command)
        assert plain.latest().run_id == ""
    assert log.text.count("refused") == 1


def test_a_check_that_fails_admits_nobody_and_is_logged_once(keys, log, monkeypatch):
    tries = []
    with monkeypatch.context() as broken:
        broken.setattr(curve, "_is_listed", lambda *_: tries.append(1) or 1 / 0)
        with (
            Publisher(keys=keys / "daemon") as publisher,
            Client(publisher.endpoint, keys=keys / "chair") as chair,
        ):
            wait_for(lambda: len(tries) >= 2)
            assert chair.latest().run_id == ""
            broken.undo()
            wait_for(lambda: chair.latest().command)
    assert log.text.count("Traceback") == 1


@pytest.mark.parametrize("encrypted", [False, True])
def test_a_client_with_keys_hears_no_other_daemon(keys, tmp_path, encrypted):
    other = tmp_path / "other"
    curve.make_keys(other, ["own"])
    shutil.copy(keys / "daemon/allowed/chair.key", other / "daemon/allowed")
    with (
        Publisher(keys=other / "daemon" if encrypted else None) as publisher,
        Client(publisher.endpoint, keys=keys / "chair") as chair,
        Client(publisher.endpoint, keys=other / "own" if encrypted else None) as own,
    ):
        wait_for(lambda: own.latest().seq > 30)
        assert chair.latest().run_id == ""


def test_the_command_adds_clients_and_changes_no_existing_key(keys):
    before = contents(keys)
    result = run("keys", keys, "game")
    assert result.returncode == 0
    assert str(keys / "game") in result.stdout
    assert before.items() < contents(keys).items()
    assert (keys / "game/daemon.key").read_bytes() == (keys / "chair/daemon.key").read_bytes()

    before = contents(keys)
    assert_refused(run("keys", keys, "new", "chair"), "'chair'", "never overwritten")
    assert contents(keys) == before


@pytest.mark.parametrize("names", [["../up"], [""], ["a b"], ["Daemon"], ["twin", "TWIN"]])
def test_a_bad_name_writes_nothing(tmp_path, names):
    with pytest.raises(UserError, match="name"):
        curve.make_keys(tmp_path / "keys", ["good", *names])
    assert not list(tmp_path.iterdir())


def test_a_folder_that_cannot_be_made_is_one_line(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(UserError, match="cannot write keys"):
        curve.make_keys(tmp_path / "file", ["chair"])


def test_each_folder_holds_only_its_own_secret_in_zeromq_s_format(keys):
    for folder, name in (("daemon", "daemon"), ("chair", "client"), ("laptop", "client")):
        path = keys / folder / f"{name}.key_secret"
        public, secret = zmq.auth.load_certificate(path)
        assert zmq.curve_public(secret) == public
        assert [other for other, text in contents(keys).items() if secret in text] == [path]
        assert sys.platform == "win32" or stat.S_IMODE(path.stat().st_mode) == 0o600


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_key_from_pyzmq_survives_a_windows_editor(tmp_path, encoding):
    zmq.auth.create_certificates(tmp_path, "made")
    path = tmp_path / "made.key_secret"
    expected = zmq.auth.load_certificate(path)
    path.write_text(path.read_text("utf-8"), encoding, newline="\r\n")
    assert (read_key(path, "public"), read_key(path, "secret")) == expected


def test_the_hidden_files_of_a_copy_from_macos_are_not_keys(keys):
    (keys / "daemon/allowed/._chair.key").write_bytes(b"\0\5\26\7Mac OS X")
    with (
        Publisher(keys=keys / "daemon") as publisher,
        Client(publisher.endpoint, keys=keys / "chair") as chair,
    ):
        wait_for(lambda: chair.latest().command)


def test_the_wrong_folder_or_a_damaged_key_is_named(keys):
    with pytest.raises(ValueError, match=r"client\.key_secret.*online-bci keys"):
        Client(keys=keys / "daemon")
    with pytest.raises(UserError, match=r"daemon\.key_secret.*online-bci keys"):
        Publisher(keys=keys / "chair")
    (keys / "daemon/allowed/chair.key").write_text('curve\n    public-key = "short"\n')
    with pytest.raises(UserError, match=r"chair\.key holds no public key"):
        Publisher(keys=keys / "daemon")
    shutil.rmtree(keys / "daemon/allowed")
    with pytest.raises(UserError, match="lists no client"):
        Publisher(keys=keys / "daemon")


@pytest.mark.parametrize(
    ("endpoint", "public"),
    [
        ("tcp://*:5555", True),
        ("tcp://0.0.0.0:5555", True),
        ("tcp://[::]:5555", True),
        ("tcp://eth0:5555", True),
        ("tcp://127.0.0.1:5555", False),
        ("tcp://[::1]:5555", False),
        ("tcp://lo:5555", False),
        ("ipc://frames", False),
    ],
)
def test_a_public_address_without_keys_warns(log, endpoint, public):
    with zmq.Context() as context, context.socket(zmq.PUB) as socket:
        curve.secure(socket, endpoint, None)  # nothing is bound
    assert ("open to the network" in log.text) == public
