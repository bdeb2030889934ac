"""The board and its frames, with no socket and no clock."""

import threading
from itertools import groupby

import pytest
from hypothesis import given
from hypothesis import strategies as st

from online_bci.board.board_file import BACK, SLEEP, TAKE_BACK, Board, Item, board_of, read_board
from online_bci.board.relay import Relay
from online_bci.board.session import ACTIONS, BoardSettings, Choice, Session
from online_bci.client import _parse
from online_bci.controllers.press import Presser
from online_bci.frame import NO_COMMANDS, NOT_ABOVE_CHANCE
from tests.board.rig import asked_of, imagining
from tests.subscribing import SCHEMA, idle

HOP_S, HOLD_S = 0.125, 0.5
EVERYDAY = read_board("everyday")


class Use:
    def __init__(self, board=EVERYDAY, **settings):
        self.session = Session(board, BoardSettings(**settings))
        self.relay = Relay(board.commands, HOLD_S)
        self.time, self.frames, self.view = 0.0, [], {}

    @property
    def commands(self):
        return list({f.command_id: f.command for f in self.frames if f.command}.values())

    def step(self, wanted=None, seen=True, **changes):
        self.time += HOP_S
        frame = imagining(asked_of(self.view, wanted), self.time, **changes)
        chosen = self.session.step(frame, seen)
        self.frames.append(self.relay.step(frame, self.time, self.session, chosen))
        self.view = self.session.view()

    def wait(self, seconds, wanted=None, **changes):
        for _ in range(round(seconds / HOP_S)):
            self.step(wanted, **changes)

    def choose(self, wanted, **changes):
        """Follow the board until it shows a result, and let the result pass."""
        deadline = self.time + 240
        while self.view.get("phase") != "result":
            assert self.time < deadline
            self.step(wanted, **changes)
        while self.view["phase"] == "result":
            self.step(**changes)


def test_boards_within_boards_lead_in_and_back_and_only_an_item_is_a_command():
    use = Use()
    use.choose("I feel")
    assert use.view["opened"] == ["I feel"]
    use.choose(BACK)
    use.choose("I need")
    assert use.commands == []
    use.choose("drink")
    assert (use.commands, use.view["opened"]) == (["drink"], [])
    assert use.view["speech"]["text"] == "I would like a drink."
    assert {tuple(frame.probabilities) for frame in use.frames} == {EVERYDAY.commands}
    assert sum(bool(frame.command) for frame in use.frames) == HOLD_S / HOP_S


def test_the_wanted_item_s_bar_grows_from_the_first_rounds():
    use, bars = Use(board_of(list("abcdefgh"))), {}
    while not use.commands:
        use.step("c")
        bars.setdefault(use.view["round"], use.view["progress"])
    wanted = [bar["c"] for bar in bars.values()]
    assert wanted == sorted(wanted) and wanted[0] == 0 and wanted[2] > 0.15 and wanted[-1] > 0.6
    assert sorted(bars[len(bars)].values())[-2] < 0.3


def test_a_board_may_stay_open():
    use = Use(Board((Item("a", "a"), Item("tv", "tv", items=(Item("up", "up"),), stay=True))))
    for name in ("tv", "up", "up"):
        use.choose(name)
    assert use.commands == ["up", "up"]


def test_nothing_is_sent_or_said_before_it_is_confirmed():
    use = Use()
    use.choose("come")
    assert (use.view["asking"], use.view["offered"]) == ("Please come", ["come", TAKE_BACK])
    use.choose(TAKE_BACK)
    use.choose("come")
    use.wait(250)
    assert (use.commands, use.view["speech"], use.view["asking"]) == ([], None, None)
    use.session.act("wake")
    use.choose("come")
    use.choose("come")
    assert use.commands == ["come"]


@pytest.mark.parametrize("who", ["person", "carer"])
def test_a_choice_can_be_taken_back_once(who):
    use = Use()
    use.choose("yes")
    use.choose(TAKE_BACK) if who == "person" else use.session.act("take_back")
    use.step()
    assert use.view["choices"][0]["taken_back"] and TAKE_BACK not in use.view["offered"]
    assert (use.view["speech"]["text"], use.commands) == ("I take that back.", ["yes"])


def test_it_sleeps_by_choice_or_by_itself_and_wakes_by_its_prompts():
    use = Use(sleep_after_s=100)
    use.choose(SLEEP)
    assert list(use.view["prompt"]) == ["wake"] and use.frames[-1].reason == "board_asleep"
    use.wait(300)
    assert use.view["asleep"]
    use.choose("wake")
    use.wait(90)
    assert not use.view["asleep"]
    use.wait(20)
    assert use.view["asleep"] and use.commands == []


@pytest.mark.parametrize("why", ["unseen", "paused"])
def test_with_no_cues_there_are_no_choices_but_frames_flow(why):
    use = Use(board_of(["yes", "no"]))
    use.wait(2)
    prompt = use.view["prompt"]
    if why == "paused":
        use.session.act("pause")
    for _ in range(2000):
        use.view = {"cued": True, "prompt": prompt}
        use.step("yes", seen=why != "unseen")
        assert (use.view["cued"], use.view["prompt"]) == (False, {})
    assert use.commands == []
    assert (use.frames[-1].status, use.frames[-1].reason) == ("ok", f"board_{why}")


@pytest.mark.parametrize("asleep", [False, True])
def test_sleep_ends_a_pause_so_that_the_person_can_wake_it(asleep):
    use = Use(asleep=asleep)
    use.session.act("pause")
    use.session.act("sleep")
    use.step()
    assert use.session.state == "asleep"


def test_the_pace_changes_within_its_limits():
    use = Use()
    for action in ["look_shorter"] * 9 + ["look_longer"] * 3:
        use.session.act(action)
    phases = [use.step() or use.view["phase"] for _ in range(60)]
    assert use.view["pace"]["look_s"] == 3 == phases.index("imagine") * HOP_S


def test_press_obeys_the_choices_of_a_model_that_gives_no_commands(caplog):
    use, calls = Use(board_of(["lights on", "水"])), [None]
    weak = {"detail": NO_COMMANDS, "reason": NOT_ABOVE_CHANCE, "warnings": [NOT_ABOVE_CHANCE]}
    use.choose("水", **weak)
    use.choose("lights on", **weak)
    Presser({"lights on": "l", "水": "w"}, calls.append).run(use.frames, threading.Event())
    assert [key for key, _ in groupby(calls)] == [None, "w", None, "l", None]
    assert use.frames[-1].warnings == [NOT_ABOVE_CHANCE]
    with caplog.at_level("INFO", "online_bci.controllers.press"):
        Presser({"Yes": "y"}, calls.append).run(use.frames, threading.Event())
    assert "board or model has no Yes" in caplog.text
    assert "a choice may take long" in caplog.text and "guess" not in caplog.text


def relayed(*frames, nows=None):
    """A choice is made at the first frame. Each is stamped 0.1 s after the last."""
    use, choice = Use(), Choice(EVERYDAY.items[0], 1)
    use.step()
    return choice, [
        use.relay.step(
            frame._replace(time=0.1 * n) if nows is None else frame,
            0.1 * n if nows is None else nows[n],
            use.session,
            None if n else choice,
        )
        for n, frame in enumerate(frames)
    ]


OK, BLINK = imagining(None, 0.0), imagining(None, 0.0, status="artifact")


@pytest.mark.parametrize(
    "trouble",
    [
        idle("no_signal", detail="gone", reason="no_daemon"),
        idle("bad_signal", detail="C3 is flat", reason="flat", faulty=["C3"], replayed=True),
        idle("stopped"),
        BLINK,
        OK._replace(run_id="another"),
    ],
)
def test_trouble_ends_a_hold_at_once_and_for_good(trouble):
    _, (first, second, third) = relayed(OK, trouble, OK)
    assert [first.command, second.command, third.command] == ["yes", None, None]
    for key in ("status", "reason", "detail", "faulty", "replayed"):
        assert second.to_dict()[key] == trouble.to_dict()[key]
    assert (second.run_id == first.run_id) == (trouble.run_id == OK.run_id)


def test_a_hold_ends_even_if_the_frames_clock_stands():
    assert [f.command for f in relayed(OK, OK, nows=[0, HOLD_S])[1]] == ["yes", None]


def test_a_choice_waits_out_a_blink_but_never_comes_late():
    choice, frames = relayed(BLINK, BLINK, OK)
    assert [f.command for f in frames] == [None, None, "yes"] and not choice.unsent
    for trouble in ([BLINK] * 31, [BLINK, idle("no_signal")]):
        choice, frames = relayed(*trouble, OK)
        assert choice.unsent and not any(f.command for f in frames)


@given(
    st.lists(
        st.sampled_from([*ACTIONS, "yes", "come", "I need", "food", "wake!", "!"]), max_size=12
    )
)
def test_whatever_happens_every_frame_is_valid(events):
    use = Use()
    for event in events:
        if event in ACTIONS:
            use.session.act(event)
        elif event == "!":
            use.wait(1, status="bad_signal", probabilities=None, label=None)
        else:
            use.wait(25, event.rstrip("!"))
    assert [frame.seq for frame in use.frames] == list(range(len(use.frames)))
    for frame in [f for n, f in enumerate(use.frames) if f.command or n % 25 == 0]:
        SCHEMA.validate(frame.to_dict())
        assert _parse([frame.to_json().encode()]) == frame
        assert frame.status != "ok" or sum(frame.probabilities.values()) == pytest.approx(1)
