import threading

from online_bci import calibrate, load_model
from online_bci.training.background import Order, Setup, Worker
from online_bci.training.learner import LearnerSettings
from online_bci.training.segments import lessons_of
from online_bci.training.starting import Provenance
from tests.training.small import sitting


def test_a_model_that_cannot_be_saved_runs_and_is_saved_later(tmp_path):
    start, obstacle = calibrate(sitting(trials=5), decoder="auto"), tmp_path / "models"
    obstacle.touch()
    worker = Worker(Setup(LearnerSettings(), start, obstacle / "me.bci"), threading.Lock())
    *first, last, _ = lessons_of(sitting(1, 2), start)
    reply = worker.carry_out(Order(first, Provenance(), False))
    assert reply.running and not reply.saved and "cannot be written" in reply.trouble
    obstacle.unlink()
    reply = worker.carry_out(Order([last], Provenance(), False))
    assert reply.saved and not reply.trouble
    assert load_model(obstacle / "me.bci").scores["n_trials"] == 13
