"""The C# and web examples, fed made-up frames through the daemon's own outputs."""

import itertools
import signal
import sys
import threading
import time
from contextlib import closing, contextmanager
from types import SimpleNamespace

import pytest

from online_bci.live.outputs import UdpOutput
from online_bci.live.websocket import WebSocketOutput
from tests.examples.rig import csharp_game, free_udp_port, web_page
from tests.subscribing import frame, idle
from tests.support import free_port


@contextmanager
def repeating(output):
    """Sends `state` 50 times a second, or nothing while that is None."""
    sender, done = SimpleNamespace(state=None), threading.Event()

    def repeat():
        for seq in itertools.count(1):
            if done.wait(0.02):
                return
            if state := sender.state:
                output(state._replace(seq=seq))

    with closing(output):
        thread = threading.Thread(target=repeat)
        thread.start()
        try:
            yield sender
        finally:
            done.set()
            thread.join()


def test_csharp_reads_any_name_shrugs_off_junk_and_ends_with_play_mode(tmp_path):
    port, name = free_udp_port(), 'k"äsi\\, 😀}'
    with (
        csharp_game(tmp_path, port, "verbose") as game,
        repeating(output := UdpOutput(f"127.0.0.1:{port}")) as sender,
    ):
        sender.state = frame(filled=["C3"], evidence={"feet": 1e-20})
        game.expect("go: feet ahead feet=75 left_hand=25")
        junk = [b"", b"\xff", b"[" * 9999, b'{"v":1', b'{"v":1}', b'"', b"null", b"{null:1}"]
        wrong = [frame(command="wrong", seq=0), frame(command="wrong", seq=10**6, v=2)]
        for datagram in junk + [each.to_json().encode() for each in wrong]:
            output.send(datagram)
        sender.state = frame(command=name, probabilities={name: 1})
        game.expect(f"go: {name} still {name}=100")
        sender.state = frame(status="artifact")
        game.expect("stop: artifact still")
        assert "wrong" not in "".join(game.seen)

        sender.state = frame(command="left_hand")
        game.press_enter()
        game.expect("restarted")
        game.expect("go: left_hand left")
        game.process.stdin.close()
        assert game.process.wait(30) == 0


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGSTOP")
def test_csharp_does_not_obey_what_queued_while_the_game_was_suspended(tmp_path):
    port = free_udp_port()
    with csharp_game(tmp_path, port) as game, repeating(UdpOutput(f"127.0.0.1:{port}")) as sender:
        game.process.send_signal(signal.SIGSTOP)
        time.sleep(0.1)
        sender.state = frame()
        time.sleep(0.2)
        sender.state = None
        time.sleep(0.4)
        game.process.send_signal(signal.SIGCONT)
        time.sleep(0.3)
        sender.state = idle("warming_up")
        game.expect("stop: warming_up")
        assert "go: feet" not in game.seen


def test_the_web_game_is_played_and_a_busy_page_gets_no_old_command():
    port, name = free_port(), "<img src=x>"
    with web_page(port) as page:
        page.get_by_text(f"--websocket {port}").wait_for()
        with repeating(WebSocketOutput(port)) as sender:
            sender.state = frame(command=name, probabilities={"left_hand": 0.1, name: 0.9})
            page.get_by_text(f"left_hand rolls left, and {name} rolls right").wait_for()
            page.wait_for_function("document.getElementById('score').textContent === '1'")

            # The command ends while the page is busy, and no frame says so.
            page.expose_function("busy", lambda: setattr(sender, "state", None))
            commands = page.evaluate("""async () => {
              busy();
              for (const end = performance.now() + 1500; performance.now() < end; );
              const commands = [];
              while (commands.length < 20) {
                await new Promise((resume) => setTimeout(resume));
                commands.push(bci.latest().command);
              }
              return commands;
            }""")
            assert commands == [None] * 20
            sender.state = idle("bad_signal", detail="C3 is flat")
            page.get_by_text("C3 is flat").wait_for()
            page.evaluate("bci.close()")
            assert page.evaluate("bci.latest().status") == "no_signal"
