"""UDP, WebSocket and OSC, as a program that is not ours meets them."""

import json
import socket
import time
from contextlib import ExitStack, closing

import psutil
import pytest
from pythonosc.osc_message import OscMessage
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from online_bci.cli.serve import OutputOptions
from online_bci.errors import UserError
from online_bci.live.outputs import OscOutput
from online_bci.live.websocket import WebSocketOutput
from tests.live.rig import Served, unique
from tests.subscribing import frame, idle
from tests.support import free_port, wait_for


@pytest.fixture
def game():
    with socket.socket(type=socket.SOCK_DGRAM) as game:
        game.bind(("127.0.0.1", 0))
        game.settimeout(30)
        yield game


def visit(port, path="/", **options):
    place = socket.create_connection(("127.0.0.1", port))  # so that no proxy is asked
    return connect(f"ws://127.0.0.1:{port}{path}", sock=place, **options)


def test_the_daemon_sends_the_same_frames_every_way_and_listens_on_loopback(model_file, game):
    port = free_port()
    options = ("--udp", f"127.0.0.1:{game.getsockname()[1]}", "--websocket", port)
    with Served(model_file, "--stream", unique(), *options) as served:
        first = served.until_status("no_signal")
        while (sent := json.loads(game.recv(65536)))["seq"] < first["seq"]:
            pass
        wait_for(lambda: sent in served.frames)
        sockets = psutil.Process(served.process.pid).net_connections("tcp")
        assert {each.laddr.ip for each in sockets if each.laddr.port == port} == {"127.0.0.1"}
        with visit(port) as page, socket.create_connection(("127.0.0.1", port)) as stray:
            stray.sendall(b"GET / HT")  # and no more: this must not hold up the exit
            for _ in range(40):
                page.send("chatter")
            for _ in range(3):
                sent = json.loads(page.recv(30))
            wait_for(lambda: sent in served.frames)
            served.process.terminate()
            assert served.process.wait(30) == 0


def test_a_slow_reader_gets_the_newest_frame_and_no_backlog():
    port = free_port()
    with closing(WebSocketOutput(port)) as output, visit(port, max_queue=1) as page:
        for seq in range(300):
            output(frame(seq=seq))
            time.sleep(0.002)
        heard = []
        while not heard or heard[-1] < 300:
            output(frame(seq=300))
            try:
                heard.append(json.loads(page.recv(0.02))["seq"])
            except TimeoutError:
                continue
    assert len(heard) <= 5  # what the reader's own library had taken in


def test_only_local_pages_and_named_origins_are_admitted(monkeypatch):
    port, said = free_port(), []
    monkeypatch.setattr("online_bci.live.websocket.log.warning", lambda _, line: said.append(line))
    local = [None, "http://localhost:8000", "https://127.0.0.1", "http://[::1]:1"]
    others = [
        *("null", "file://", "http://localhost.example.org", "http://127.0.0.1.example.org"),
        *("http://games.example.org", "https://games.example.org:8443", "http://192.0.2.1"),
    ]
    with closing(WebSocketOutput(port, ["https://Games.example.org:443/"])):
        for origin in [*local, "https://games.example.org"]:
            with visit(port, "/ask", origin=origin) as page:
                page.send("")
                assert page.recv(30) == ""
        for origin in others * 2:
            with pytest.raises(InvalidStatus, match="403"), visit(port, origin=origin):
                pass
    assert len(said) == len(others)
    assert "--websocket-origin" in said[-1]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"udp": "5556"}, "--udp 5556: give HOST:PORT"),
        ({"websocket_origin": ["https://a.example"]}, "without --websocket"),
        *(
            ({"websocket": 1, "websocket_origin": [origin]}, "scheme and host")
            for origin in ("*", "a.example", "https://*.example", "https://a.example/game")
        ),
    ],
)
def test_mistakes_are_refused(options, words):
    with ExitStack() as stack, pytest.raises(UserError, match=words):
        OutputOptions(**options).open(stack, [])


def test_a_busy_port_is_refused():
    port = free_port()
    with closing(WebSocketOutput(port)), pytest.raises(UserError, match="in use"):
        WebSocketOutput(port)


def test_osc_follows_a_model_with_other_classes(game):
    with closing(OscOutput(f"127.0.0.1:{game.getsockname()[1]}", ["a", "b", "c"])) as output:
        for state in (idle("warming_up"), frame(), idle("no_signal")):
            output(state)
    sent = [OscMessage(game.recv(4096)).params for _ in range(12)]
    assert sent[2::4] == [["a", "b", "c"], ["feet", "left_hand"], ["feet", "left_hand"]]
    assert sent[3::4] == [[0, 0, 0], [0.75, 0.25], [0, 0]]
