import gc
import os
import signal
from pathlib import Path

import psutil
import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers

import online_bci
from online_bci.acquisition import lsl

lsl.keep_local()
# A shell starts background jobs deaf to Ctrl-C, and the commands under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
    signal.signal(signal.SIGHUP, lambda *_: None)  # likewise nohup; a handler is not inherited
# Test workers share the cores, and the matrices are small.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
os.environ["WAKEPY_FAKE_SUCCESS"] = "1"  # no test asks the real desktop to stay awake

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
# Hypothesis also draws the numbers that it finds in whichever of our modules are loaded. Examples
# would then depend on the tests that ran before, and change with every edit of the source.
if hasattr(providers, "_local_constants"):
    providers._get_local_constants = lambda: providers._local_constants

WAITING = {"acquisition", "cli", "console", "controllers", "deployment", "examples", "live"}


def pytest_collection_modifyitems(items):
    """Spread the files that mostly wait evenly among those that compute, to keep the cores busy."""
    folders = {item.path: item.path.relative_to(Path(__file__).parent).parts[0] for item in items}
    waiting = [path for path, folder in folders.items() if folder in WAITING]
    computing = [path for path in folders if path not in waiting]
    computing.sort(key=lambda path: path.name != "test_manual.py")  # it is too long to start last
    place = {
        path: index / len(group)
        for group in (waiting, computing)
        for index, path in enumerate(group)
    }
    items.sort(key=lambda item: (place[item.path], item.path))


def pytest_collection_finish():
    gc.freeze()  # or every collection would search all that the tests have imported


@pytest.fixture(autouse=True)
def _no_leak():
    """Fail the test that leaves a socket or file unclosed, and not whichever runs later.

    Collecting such an object warns, which is an error. A collection is too slow for every test.
    """
    process = psutil.Process()
    count = process.num_handles if psutil.WINDOWS else process.num_fds
    before = count()
    yield
    if count() > before:
        gc.collect()


@pytest.fixture(scope="session")
def data():
    """The folder of real recordings, which are not part of the project."""
    folder = os.environ.get("ONLINE_BCI_DATA")
    if not folder:
        pytest.skip("ONLINE_BCI_DATA does not name a folder of real recordings")
    return Path(folder)


@pytest.fixture(scope="session")
def sessions():
    """Two simulated sessions of one person: four classes, 22 EEG and 3 EOG channels, 250 Hz."""
    from online_bci.recordings.simulator import simulate_session

    return tuple(
        simulate_session(session=session, trials_per_class=trials)
        for session, trials in enumerate((15, 6))
    )


@pytest.fixture(scope="session")
def session_files(sessions, tmp_path_factory):
    from online_bci.recordings.simulator import write_fif

    folder = tmp_path_factory.mktemp("sessions")
    paths = folder / "first_raw.fif", folder / "second_raw.fif"
    for recording, path in zip(sessions, paths, strict=True):
        write_fif(recording, path)
    return paths


@pytest.fixture(scope="session")
def model(sessions):
    """The default decoder, calibrated on the first session."""
    return online_bci.calibrate(sessions[0])


@pytest.fixture(scope="session")
def model_file(model, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "simulated.bci"
    online_bci.save_model(model, path)
    return path


@pytest.fixture(scope="session")
def eeg(sessions):
    """The second session from just before its first cue, in the model's channel order."""
    recording = sessions[1]
    return recording.signal[recording.cues[0].sample - 500 :]
