import json
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import closing
from itertools import islice
from types import SimpleNamespace

import pytest
import zmq
from hypothesis import given, settings
from hypothesis import strategies as st

from online_bci import client as client_module
from online_bci.client import Client, Subscription
from tests.subscribing import Publisher, frame, idle, running
from tests.support import free_port, wait_for


@pytest.fixture
def publisher():
    with Publisher() as publisher:
        yield publisher


@pytest.fixture
def client(publisher):
    with Client(publisher.endpoint) as client:
        wait_for(lambda: client.latest().command == "feet")
        yield client


def next_command(frames):
    return next(frame for frame in islice(frames, 300) if frame.command)


def test_with_no_daemon_there_is_a_frame_that_says_so():
    endpoint = f"tcp://127.0.0.1:{free_port()}"
    with Client(endpoint) as client:
        for silence in (client.latest(), *islice(client, 2)):
            assert (silence.status, silence.command, silence.run_id) == ("no_signal", None, "")
            assert endpoint in silence.detail
        assert not client.connected


def test_a_silent_amplifier_is_told_from_a_silent_daemon(publisher, client):
    publisher.state = idle("no_signal", detail="the stream is silent")
    wait_for(lambda: client.latest().detail == "the stream is silent" and client.connected)


def test_a_command_is_gone_0_3_s_after_the_daemon_and_the_next_daemon_is_heard():
    with Publisher(evidence={"feet": 0.9, "left_hand": 0.1}) as first:
        client = Client(first.endpoint)
        wait_for(lambda: client.latest().command)
    with client:
        time.sleep(0.3)  # a slow machine only sleeps longer
        silence = client.latest()
        assert (silence.command, silence.probabilities, silence.label) == (None, None, None)
        assert silence.evidence is None
        assert silence.run_id == frame().run_id
        with Publisher(first.endpoint, run_id="second") as second:
            second.delay_s = 5e5  # a host that was restarted has another clock
            assert next_command(client).run_id == "second"


def test_a_slow_name_server_is_asked_once_at_a_time_and_the_daemon_is_heard(publisher, monkeypatch):
    asked, answer, look_up = [], threading.Event(), socket.getaddrinfo

    def slowly(host, *arguments):
        asked.append(host)
        answer.wait()
        return look_up("127.0.0.1", *arguments)

    monkeypatch.setattr(socket, "getaddrinfo", slowly)
    with Client(publisher.endpoint.replace("127.0.0.1", "localhost")) as client:
        first = client._subscription._opened
        wait_for(lambda: client._subscription._opened > first + 1)  # it has tried again
        assert (asked, client.connected) == (["localhost"], False)
        answer.set()
        wait_for(lambda: client.latest().command == "feet")


def test_the_iterator_ends_a_command_when_the_daemon_goes_silent(publisher, client):
    frames = iter(client)
    next_command(frames)
    publisher.state = None
    next(frame for frame in islice(frames, 20) if frame.status == "no_signal")
    publisher.state = frame(command="left_hand")
    assert next_command(frames).command == "left_hand"


def test_the_iterator_gives_no_frame_twice(client):
    numbers = [frame.seq for frame in islice(client, 30) if frame.status == "ok"]
    assert len(numbers) > 1
    assert numbers == sorted(set(numbers))


def test_a_busy_program_gets_no_backlog(publisher, client):
    frames = iter(client)
    next_command(frames)
    overtaken = publisher.seq
    wait_for(lambda: publisher.seq > overtaken + 40)
    assert next_command(frames).seq > overtaken + 10


def test_a_frame_that_waited_for_a_busy_program_is_not_fresh(publisher, client):
    frames = iter(client)
    next_command(frames)
    publisher.state = frame(command="left_hand")
    wait_for(lambda: client.latest().command == "left_hand")
    publisher.state = None
    wait_for(lambda: not client.connected)
    assert next(frames).command is None


WATCHER = """
import ctypes, sys, time
from online_bci.client import Client
client = Client(sys.argv[1])
while not client.latest().command:
    time.sleep(0.01)
print("ready", flush=True)
if sys.argv[2] == "holding the GIL":
    ctypes.PyDLL(None).read(0, ctypes.create_string_buffer(1), 1)
else:
    input()
until, commands = time.monotonic() + 0.3, set()
while time.monotonic() < until:
    commands.add(client.latest().command)
print("saw", commands)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="uses SIGSTOP and the C library")
@pytest.mark.parametrize("how", ["holding the GIL", "suspended"])
def test_frames_that_waited_while_even_the_thread_could_not_run_are_not_fresh(publisher, how):
    with running(sys.executable, "-c", WATCHER, publisher.endpoint, how) as watcher:
        watcher.expect("ready")
        if how == "suspended":
            watcher.process.send_signal(signal.SIGSTOP)
        # With a new run_id, the client cannot tell from their time stamps that they are old.
        publisher.state, sent = frame(run_id="other", command="left_hand"), publisher.seq
        wait_for(lambda: publisher.seq > sent + 10)
        publisher.state = None
        time.sleep(0.35)
        watcher.process.send_signal(signal.SIGCONT)
        watcher.press_enter()
        assert watcher.expect() == "saw {None}"
        assert watcher.process.wait(30) == 0  # a client left open does not hold up the exit


class Wire:
    """A subscription's socket and clock in one, so that every delay is exact."""

    def __init__(self, monkeypatch):
        self.now, self.connections, self._messages = 0.0, 0, []
        monkeypatch.setattr(client_module, "_now", lambda: self.now)
        monkeypatch.setattr(zmq, "Context", lambda: self)
        self.subscription = Subscription("tcp://127.0.0.1:1", None, 0.25)

    def deliver(self, *frames, at):
        """The expiry of the frame that is handed over, if one is."""
        while self.now + 0.02 < at:
            self.now += 0.02
            self.subscription.receive()
        self.now, self._messages = at, [[frame.to_json().encode()] for frame in frames]
        received = self.subscription.receive(newest=True)
        assert not received or received[0].to_dict() == frames[-1].to_dict()
        return received and received[1]

    def socket(self, _):
        self.connections += 1
        return self

    def poll(self, _):
        return bool(self._messages)

    def recv_multipart(self, _):
        if not self._messages:
            raise zmq.Again
        return self._messages.pop(0)

    def set(self, *_):
        pass

    connect = close = set


@given(offset_s=st.floats(-2e9, 2e9), drift=st.floats(-0.008, 0.008), random=st.randoms())
def test_unrelated_clocks_that_drift_and_jitter_lose_no_frame(offset_s, drift, random):
    jitter = [random.uniform(0, 0.035) for _ in range(7)]
    with pytest.MonkeyPatch.context() as monkeypatch:
        wire = Wire(monkeypatch)
        for hop in range(1, 800):
            at = hop * 0.04 + jitter[hop % 7]
            expires = wire.deliver(frame(time=offset_s + hop * 0.04 * (1 + drift)), at=at)
            assert at + 0.15 < expires <= at + 0.25
    assert wire.connections == 1


def test_of_frames_that_come_together_only_the_newest_is_handed_over(monkeypatch):
    burst = [frame(seq=hop, time=hop * 0.04) for hop in range(5)]
    assert Wire(monkeypatch).deliver(*burst, at=0.3)


def test_a_link_that_falls_behind_without_ever_going_silent_is_dropped(monkeypatch):
    wire = Wire(monkeypatch)
    for hop in range(1, 20):
        sent = hop * 0.04
        expires = wire.deliver(frame(time=7e5 + sent), at=0.04 + (hop - 1) * 0.08)
        if wire.connections > 1:
            break
        assert expires is None or expires < sent + 0.26
    assert wire.connections == 2


def test_a_backlog_on_a_new_connection_is_known_by_its_stamps(monkeypatch):
    wire = Wire(monkeypatch)
    assert wire.deliver(frame(time=100.0), at=0.1)
    assert wire.deliver(frame(time=100.4), at=1.2) is None
    assert wire.deliver(frame(time=101.1), at=1.21)


@pytest.mark.parametrize("step_s", [-3.0, 3.0])
def test_it_carries_on_after_the_stamps_jump(publisher, client, step_s):
    publisher.delay_s = step_s
    publisher.state = frame(command="left_hand")
    wait_for(lambda: client.latest().command == "left_hand")


def altered(**changes):
    return json.dumps(frame(command="left_hand").to_dict() | changes).encode()


GARBAGE = [
    [b""],
    [b"\xff\xfe\x00"],
    [b"[" * 100_000],
    [b"null"],
    [b"topic", altered()],
    [altered(v=2)],
    [altered(time="now")],
    [altered(time=float("nan"))],
    [altered(time=10**400)],
    [altered(probabilities=[1])],
    [altered(probabilities={"feet": float("nan"), "left_hand": 1})],
    [altered(status="artifact")],
    [altered(evidence=[0.5, 0.5])],
    [altered(evidence={"feet": 0.5})],
    [altered(evidence={"feet": float("nan"), "left_hand": 1})],
    [altered(model_id=7)],
    [altered(filled=[7])],
    [altered(reason=7)],
    [altered(faulty="C3")],
    [altered(threshold=2)],
    [altered(command=["left_hand"])],
]


def test_garbage_is_counted_and_never_handed_over():
    for message in GARBAGE:
        with Publisher() as publisher:
            publisher.state = message
            with closing(Subscription(publisher.endpoint, None, 30)) as subscription:
                while not subscription.unreadable:
                    received = subscription.receive()
                    assert not received or received[0].command == "feet"  # sent before the garbage


@pytest.mark.parametrize("message", [[b"topic", b"body"], [b" " * (2 << 20)]], ids=len)
def test_garbage_counts_as_silence_and_the_client_outlives_it(publisher, client, message):
    publisher.state = message
    wait_for(lambda: not client.connected)
    publisher.state = frame(command="left_hand")
    wait_for(lambda: client.latest().command == "left_hand")


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
    lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner),
    max_leaves=3,
)


@settings(max_examples=200)
@given(key=st.sampled_from(list(frame().to_dict())), value=JSON)
def test_whatever_is_accepted_can_be_used_and_written_again(key, value):
    if accepted := client_module._parse([altered(**{key: value})]):
        assert accepted.command is None or accepted.probabilities[accepted.command] >= 0
        assert json.loads(accepted.to_json())["time"] == accepted.time


def test_a_failure_of_its_thread_ends_the_command_and_says_why(client, monkeypatch, caplog):
    monkeypatch.setattr(client_module, "_parse", lambda _: 1 / 0)
    wait_for(lambda: client.latest().reason == "client_failed")
    for each in (client.latest(), *islice(client, 2)):
        assert (each.status, each.command) == ("no_signal", None)
        assert "ZeroDivisionError" in each.detail
    client.close()
    assert "Traceback" in caplog.text


def test_closing_from_another_thread_ends_the_iterator_and_the_command(client):
    closer = threading.Timer(0.05, client.close)
    closer.start()
    assert list(client)
    closer.join()
    assert client.latest().command is None


@pytest.mark.parametrize(
    "endpoint",
    ["", "5555", "localhost:5555", "tcp://localhost", "tcp://127.0.0.1:99999", "tcp://*:5555"],
)
def test_a_bad_endpoint_is_refused(endpoint):
    with pytest.raises(ValueError, match=r"write it like tcp://127\.0\.0\.1:5555"):
        Client(endpoint)


@pytest.mark.parametrize("timeout_s", [0, -1, float("nan"), float("inf")])
def test_a_timeout_that_would_never_or_always_expire_is_refused(timeout_s):
    with pytest.raises(ValueError, match="timeout_s"):
        Client(timeout_s=timeout_s)


def test_it_needs_no_library_but_pyzmq():
    code = "import sys, zmq; old = {*sys.modules}; import online_bci.client; "
    code += "print(*{*sys.modules} - old)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    foreign = {name for name in loaded if name.split(".")[0] not in sys.stdlib_module_names}
    assert foreign == {"online_bci", "online_bci.client", "online_bci.frame"}


@pytest.mark.parametrize(
    ("platform", "clock"), [("linux", "BOOTTIME"), ("darwin", "MONOTONIC"), ("win32", "ticks")]
)
def test_each_system_s_clock_is_the_one_that_counts_sleep(monkeypatch, platform, clock):
    clocks = SimpleNamespace(monotonic=lambda: "ticks", clock_gettime=str)
    setattr(clocks, f"CLOCK_{clock}", clock)
    monkeypatch.setattr(client_module, "time", clocks)
    monkeypatch.setattr(client_module, "sys", SimpleNamespace(platform=platform))
    assert client_module._now() == clock
