"""A sitting whose learner has a process of its own, and what it does when things fail."""

import shutil
from contextlib import contextmanager

import psutil
import pytest

from online_bci import calibrate, load_model
from online_bci.calibration.fingerprints import own_trials
from online_bci.engine.model_output import ModelOutput
from online_bci.training import background
from online_bci.training.segments import segments_of
from online_bci.training.sitting import Sitting, SittingSettings
from tests.support import wait_for
from tests.training.small import sitting

TODAY = sitting(1, 2)


@pytest.fixture(scope="module")
def start():
    return calibrate(sitting(trials=5), decoder="auto")


@contextmanager
def opened(start, output=None, **options):
    """A sitting, and the segments of today's four trials."""
    made = Sitting(start, SittingSettings(), start, output, replayed=True, **options)
    made.add_source({"name": "today"})
    try:
        yield made, [*segments_of(TODAY, start)][:4]
    finally:
        made.close()


def learners():
    return [c for c in psutil.Process().children() if background._MODULE in c.cmdline()]


def test_a_process_learns_the_same_as_the_sitting_itself_would(start):
    models = []
    for in_background in (False, True):
        with opened(start, in_background=in_background) as (made, segments):
            for segment in segments:
                made.take(segment)
                wait_for(lambda made=made: not made.busy, 120)
        assert not (made.trouble or made.failure) and made.fitted.scores["n_trials"] == 14
        models.append((made.fitted.id, made.running.id, made.fitted.sources))
    assert models[0] == models[1] and not learners()


def test_a_model_that_cannot_be_saved_runs_and_is_saved_later(start, tmp_path):
    folder = tmp_path / "models"
    with ModelOutput(folder / "me.bci") as output, opened(start, output) as (made, segments):
        shutil.rmtree(folder, ignore_errors=True)
        if folder.exists():
            pytest.skip("this system removes no folder with an open file")
        folder.touch()
        for segment in segments[:2]:
            made.take(segment)
        assert made.running is not start and not made.saved and "cannot be written" in made.trouble
        folder.unlink()
        made.take(segments[2])
        assert made.saved and not made.trouble
        # As a kill would leave it: the third trial is in no refit yet, and is not claimed.
        assert own_trials(load_model(output.path), TODAY).tolist() == [True, True, False, False]


def test_a_learner_that_hangs_is_given_up(start, monkeypatch):
    monkeypatch.setattr(background, "_LAST_FIT_S", 0.2)
    with opened(start, in_background=True) as (made, segments):
        wait_for(learners)
        learners()[0].suspend()
        made.take(segments[0])
    assert "the last fit was given up" in made.failure and not learners()


@pytest.mark.timeout(60)  # a third of the time that `close` gives a learner at work
def test_a_fault_in_the_learners_thread_is_told_and_not_waited_for(start, monkeypatch, caplog):
    monkeypatch.setattr(background, "_plain", lambda _: 1 / 0)
    with opened(start, in_background=True) as (made, segments):
        made.take(segments[0])
    assert "the learner failed: ZeroDivisionError" in made.failure and not learners()
    assert "Traceback" in caplog.text
