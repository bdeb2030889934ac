"""The console's guards and its child processes, with no browser."""

import shutil
from http.client import HTTPConnection

import numpy as np
import psutil
import pytest
from websockets.exceptions import ConnectionClosed

from online_bci.client import Client
from tests.console.rig import QUICK, Console, children_of, has_ended, sending
from tests.support import assert_refused, free_port, run, wait_for

UPGRADE = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "AAAAAAAAAAAAAAAAAAAAAA==",
}


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    """One console for the tests that leave nothing running, with files beside its folder."""
    outside = tmp_path_factory.mktemp("guards")
    for name in ("secret.html", "secret.xdf", "secret.bci"):
        (outside / name).write_text("secret", encoding="utf-8")
    with Console(outside / "work") as console:
        yield console


def get(console, path, **headers):
    """Always connects to the console's own port, whatever the headers claim."""
    connection = HTTPConnection("127.0.0.1", console.port, timeout=30)
    try:
        connection.request("GET", path, headers=headers)
        with connection.getresponse() as response:
            return response.status, response.headers, response.read()
    finally:
        connection.close()


@pytest.mark.parametrize(("path", "extra", "accepted"), [("/", {}, 200), ("/ws", UPGRADE, 101)])
def test_only_its_own_host_and_origin_are_answered(shared, path, extra, accepted):
    port = shared.port
    for host in (f"127.0.0.1:{port}", f"localhost:{port}"):
        assert get(shared, path, Host=host, Origin=f"http://{host}", **extra)[0] == accepted
    for host in ("other.test", f"other.test:{port}", f"localhost.other.test:{port}", "127.0.0.1"):
        assert get(shared, path, Host=host, **extra)[0] == 403
    for origin in ("null", "", f"http://other.test:{port}", f"http://127.0.0.1:{port + 1}"):
        assert get(shared, path, Origin=origin, **extra)[0] == 403


def test_it_listens_on_loopback_alone(shared):
    sockets = psutil.Process(shared.process.pid).net_connections("tcp")
    assert {s.laddr.ip for s in sockets if s.laddr.port == shared.port} == {"127.0.0.1"}


def test_a_busy_port_is_one_line(shared, tmp_path):
    result = run("console", "--no-browser", "--port", shared.port, cwd=tmp_path)
    assert_refused(result, f"port {shared.port}", "choose another")


def test_only_the_page_and_reports_in_the_folder_are_served(shared):
    (shared.folder / "report.html").write_text("<p>report", encoding="utf-8")
    (shared.folder / "notes.txt").write_text("secret", encoding="utf-8")
    status, headers, body = get(shared, "/report?file=report.html")
    assert (status, body) == (200, b"<p>report")
    assert headers["Content-Security-Policy"].startswith("sandbox;")
    outside = (shared.folder.parent / "secret.html").as_posix()
    for name in ("../secret.html", outside, "notes.txt", "", "a%00.html", "a" * 5000 + ".html"):
        assert get(shared, f"/report?file={name}")[0] == 404
    for path in ("/../app.py", "/%2e%2e/app.py", "/report.html"):
        assert get(shared, path)[0] == 404


def test_requests_reach_no_file_outside_the_folder(shared):
    with shared.socket("calibrate") as page:
        for name in ("../secret", str(shared.folder.parent / "secret")):
            answers = (
                page.ask("calibrate", recordings=[f"{name}.xdf"], decoder="fbcsp", events=""),
                page.ask("watch", endpoint=f"tcp://127.0.0.1:{free_port()}", model=f"{name}.bci"),
            )
            assert all("outside the working folder" in answer["error"] for answer in answers)
        answer = page.ask("calibrate", recordings=["a.xdf"], decoder="fbcsp", events="../secret")
        assert "outside the working folder" in answer["error"]


def test_wrong_requests_get_an_answer_and_harm_nothing(shared):
    with shared.socket("record") as page:
        protocol = QUICK | {"classes": ["a", "b"]}
        assert "no amplifier" in page.ask("record", protocol=protocol, name="")["error"]
        assert "whole numbers" in page.ask("plan", protocol=protocol | {"runs": 1.5})["error"]
        assert "does not answer" in page.ask("connect", uid="gone")["error"]
        assert "did not understand" in page.ask("close")["error"]
        assert "did not understand" in page.ask("plan", protocol=None)["error"]
        page.socket.send("[")
        with pytest.raises(ConnectionClosed):
            page.until(lambda _: False)
    with shared.socket("record") as page:
        assert page.ask("plan", protocol=protocol)["result"]["n_trials"] == 4


def test_a_stuck_page_holds_nothing_up_and_children_end_with_a_killed_console(
    console, model_file, session_files
):
    shutil.copy(model_file, console.folder / "m.bci")
    shutil.copy(session_files[0], console.folder / "s_raw.fif")
    port = free_port()
    with console.socket() as stuck, console.socket("use") as page:
        page.do("simulate")
        busy = page.ask("serve", model="m.bci", port=console.port, threshold=None, hold=True)
        assert f"port {console.port} cannot be used" in busy["error"]
        page.do("serve", model="m.bci", port=port, threshold=None, hold=True)
        with Client(f"tcp://127.0.0.1:{port}") as client:
            first = wait_for(lambda: client.latest().sample, 60)
            wait_for(lambda: (client.latest().sample or 0) > first + 500, 60)
        page.until(lambda state: state["decision"]["status"] == "ok")
        assert "stop it in Use" in page.ask("name_channels", names=[], kinds=[])["error"]
        cues = {"protocol": QUICK | {"classes": ["a", "b"]}, "name": ""}
        assert "stop it in Use" in page.ask("record", **cues)["error"]
        # In all that time, the page that never answered was sent one update.
        stuck.socket.recv(30)
        with pytest.raises(TimeoutError):
            stuck.socket.recv(0)

        page.do("calibrate", recordings=["s_raw.fif"], decoder="auto", events="")
        cancelled = children_of(console)
        page.do("cancel_calibration")
        assert [has_ended(child) for child in cancelled].count(True) == 1
        page.do("calibrate", recordings=["s_raw.fif"], decoder="auto", events="")
        children = children_of(console)
        assert len(children) == 2
        console.process.kill()
    wait_for(lambda: all(map(has_ended, children)), 60)
    assert not (console.folder / "models").exists()


def test_its_daemon_takes_no_option_from_the_environment_and_follows_a_restart(
    tmp_path, monkeypatch, model, model_file, eeg
):
    def samples(times):
        return eeg[np.round(times * 250).astype(int) % len(eeg)]

    def decodes(state):
        return state["decision"]["status"] == "ok"

    monkeypatch.setenv("ONLINE_BCI_SERVE_THRESHOLD", "0.99")
    shutil.copy(model_file, tmp_path / "m.bci")
    with Console(tmp_path) as console, console.socket() as page:
        with sending(model.channels, samples, source_id="first launch") as amplifier:
            name = amplifier.name
            streams = page.until(lambda s: [x for x in s["streams"] if x["name"] == name])
            page.do("connect", uid=streams[0]["uid"])
            with sending(model.channels, samples, name=name, source_id="a namesake"):
                page.do("serve", model="m.bci", port=free_port(), threshold=None, hold=True)
                page.until(decodes)
            (daemon,) = children_of(console)
            assert "ONLINE_BCI_SERVE_THRESHOLD" not in daemon.environ()
            assert page.state["decoder"]["threshold"] == model.commands.threshold
        page.until(lambda state: state["decision"].get("detail") == "the stream was lost")
        with sending(model.channels, samples, name=name, source_id="second launch"):
            page.until(decodes)


@pytest.mark.skipif(not hasattr(psutil.Process, "rlimit"), reason="needs a limit on file size")
def test_a_frozen_page_pauses_a_recording_and_a_full_disk_ends_it(console):
    def recording_is(phase):
        return page.until(lambda s: s["recording"]["phase"] == phase and s["recording"])

    with console.socket("record") as page:
        page.do("simulate")
        page.do("record", protocol=QUICK | {"classes": ["a", "b"]}, name="full")
        assert (
            "under way" in page.ask("record", protocol=QUICK | {"classes": "cd"}, name="")["error"]
        )
        serve = {"model": "m.bci", "port": None, "threshold": None, "hold": True}
        assert "recording is under way" in page.ask("serve", **serve)["error"]
        with console.socket("record") as frozen, console.socket("record") as other:
            page.tell("pause")
            recording_is("paused")

            # On a busy machine, late samples may cause the pause instead, so this is retried.
            def pauses_for_the_silent_page():
                # After resuming, this page stops answering but keeps its socket open.
                if "error" in frozen.ask("resume"):
                    return False
                other.do("plan", protocol=QUICK | {"classes": "ab"})  # brings the state up to date
                return "stopped answering" in other.until(lambda s: s["recording"]["reason"])

            wait_for(pauses_for_the_silent_page, 60)
        size = (console.folder / "recordings" / "full.xdf").stat().st_size
        psutil.Process(console.process.pid).rlimit(psutil.RLIMIT_FSIZE, (size, size))
        assert "full.xdf" in recording_is("over")["reason"]
