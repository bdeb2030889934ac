"""Keeping awake, against a session bus and a screen saver that the tests start themselves."""

import shutil
import subprocess
import sys
import threading
import time

import pytest

from online_bci.awake import WARNING, KeepAwake

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it would ask the real desktop")


def until(condition):
    deadline = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture(autouse=True)
def _no_desktop(monkeypatch):
    for name in ("DBUS_SESSION_BUS_ADDRESS", "WAKEPY_FAKE_SUCCESS", "WAKEPY_FORCE_FAILURE"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def screen_saver(tmp_path_factory, monkeypatch):
    """Yields the calls that it got, and the event that lets it answer."""
    if not shutil.which("dbus-daemon"):
        pytest.skip("dbus-daemon is not installed")
    import jeepney
    from jeepney.io.blocking import open_dbus_connection

    folder = tmp_path_factory.mktemp("bus")
    # With no folder of services, this bus cannot start any of the computer's own.
    (folder / "bus.conf").write_text(
        f"<busconfig><listen>unix:path={folder}/bus</listen><policy context='default'>"
        "<allow send_destination='*'/><allow receive_sender='*'/><allow own='*'/>"
        "</policy></busconfig>"
    )
    command = ["dbus-daemon", f"--config-file={folder}/bus.conf", "--print-address"]
    calls, answer = [], threading.Event()

    def serve(bus):
        while "UnInhibit" not in calls:
            message = bus.receive(timeout=20)
            if message.header.message_type == jeepney.MessageType.method_call:
                calls.append(message.header.fields[jeepney.HeaderFields.member])
                answer.wait(20)
                bus.send(jeepney.new_method_return(message, "u", (7,)))

    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as daemon:
        try:
            monkeypatch.setenv("DBUS_SESSION_BUS_ADDRESS", daemon.stdout.readline().strip())
            with open_dbus_connection() as bus:
                name = jeepney.message_bus.RequestName("org.freedesktop.ScreenSaver")
                bus.send_and_get_reply(name)
                thread = threading.Thread(target=serve, args=(bus,))
                thread.start()
                yield calls, answer
                thread.join()
        finally:
            daemon.terminate()


def test_the_screen_saver_is_held_off_inside_the_block_and_nobody_waits_for_it(
    screen_saver, caplog
):
    calls, answer = screen_saver
    with KeepAwake() as awake:
        until(lambda: calls)
        assert awake.outcome == "asking"
        answer.set()
        until(lambda: awake.outcome == "kept")
        assert calls == ["Inhibit"]
        assert awake.warning is None
    until(lambda: calls == ["Inhibit", "UnInhibit"])
    assert awake.outcome == "off"
    assert not caplog.messages


@pytest.mark.parametrize("installed", [True, False])
def test_a_failure_is_one_warning_with_its_remedy(installed, monkeypatch, caplog):
    if not installed:
        monkeypatch.setitem(sys.modules, "wakepy", None)
    with KeepAwake() as awake:
        until(lambda: caplog.messages)
        assert (awake.outcome, awake.warning) == ("failed", WARNING)
    assert caplog.messages == [WARNING]


def test_an_error_in_the_block_comes_out():
    with pytest.raises(KeyError), KeepAwake(warn=False):
        raise KeyError
