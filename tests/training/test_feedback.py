"""What the person is shown: the feedback in a trial, and the free run's result."""

from types import SimpleNamespace

import pytest

from online_bci.training.feedback import Feedback, FreeRun, FreeRunResult, free_run_steps
from online_bci.training.protocol import ProtocolSettings


def shown(share, *, beginner=False, sharpness=1.0, status="ok"):
    feedback, values = Feedback(beginner=beginner), []
    for step in range(100):
        shares = {"rest": share, "feet": 1 - share}
        frame = SimpleNamespace(time=step / 25, status=status, probabilities=shares, evidence={})
        feedback.follow(frame, sharpness, ("rest", 0.0), free=False)
        values.append(feedback.value)
    return values


def test_feedback_starts_after_a_second_and_moves_calmly():
    values = shown(0.95)
    assert set(values[:25]) == {None} and values[25] < 0.1 and values[-1] > 0.8
    assert shown(0.05)[-1] == pytest.approx(-values[-1])
    assert shown(0.95, status="artifact")[-1] == 0


def test_a_beginner_sees_only_the_right_way():
    assert shown(0.05, beginner=True)[-1] == 0
    assert shown(0.95, beginner=True) == shown(0.95)


def test_an_unproven_model_gives_feedback_too():
    assert shown(0.5005, sharpness=1e-3)[-1] > 0.7


def test_the_free_run_counts_hits_wrong_and_false_commands():
    steps = free_run_steps(ProtocolSettings(("feet", "rest"), seed=0), 2)
    assert [step.label for step in steps if step.kind == "target"] == ["feet", "feet"]
    run, (wait, target) = FreeRun(), steps[2:4]

    def hit(time, command, command_id):
        return run.sees_hit(SimpleNamespace(time=time, command=command, command_id=command_id))

    run.show(wait, 0)
    assert not (hit(1, "feet", 1) or hit(3, "feet", 2) or hit(3.1, "feet", 2))
    run.show(target, 6)
    assert not (hit(6.1, "feet", 2) or hit(7, "tongue", 3))
    assert hit(8, "feet", 4) and not hit(8.1, "feet", 4)
    for step, time in ((wait, 8.1), (target, 12.1), (None, 13), (target, 20), (wait, 30)):
        run.show(step, time)
    assert run.result == FreeRunResult(2, 1, 1, 1, pytest.approx(6), 2.0)
