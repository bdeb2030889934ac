"""What the speed benchmarks share: a simulated person, and decoders in processes of their own."""

import argparse
import json
import os
import platform
import secrets
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import zmq
from speed.peers import tangent_space

from online_bci import calibrate, save_model
from online_bci.acquisition import lsl
from online_bci.acquisition.lsl import SignalOutlet
from online_bci.engine.model import Model
from online_bci.recordings.simulator import simulate_session

COMMAND = (sys.executable, "-m", "online_bci")
HOP_S = 0.04
WARM_UP_HOPS = 55
TIMEOUT_S = 60.0


def parser_for(description: str, parts: Sequence[str] = ()) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    if parts:
        parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="parts to run")
    return parser


@contextmanager
def workplace() -> Iterator[Path]:
    """A scratch folder, with LSL kept on this machine."""
    lsl.keep_local()
    # The daemon does this for itself; its peers get the same advantage.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    print(
        f"Simulated EEG. {platform.system()} {platform.machine()}, {os.cpu_count()} cores, "
        f"Python {platform.python_version()}"
    )
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


def make_model(
    folder: Path, n_channels: int = 25, decoder: str = "fbcsp"
) -> tuple[Model, Path, np.ndarray]:
    """A four-class model at 250 Hz, its file, and signal for it. Three channels are EOG.

    The decoder "estimator" is the pyRiemann peer's pipeline.
    """
    # With shorter pauses there is no idle time to learn from, and the intent detector is left out.
    session = simulate_session(n_eeg=n_channels - 3, trials_per_class=8, pause_s=4)
    own = {"decoder": tangent_space(), "stride": 1} if decoder == "estimator" else None
    model = calibrate(session, **(own or {"decoder": decoder}))
    path = folder / f"{decoder}-{n_channels}.bci"
    save_model(model, path)
    return model, path, session.signal[session.cues[0].sample :]


class Station:
    """An amplifier, a process that decodes it, and subscribers to that process."""

    def __init__(
        self,
        command: Callable[[str, str], Sequence[object]],
        channels: Sequence[str],
        rate_hz: float = 250.0,
        n_subscribers: int = 1,
    ) -> None:
        """`command` makes the process's arguments from the stream's name and the endpoint."""
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            endpoint = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
        self.name, self.rate_hz = f"bench-{secrets.token_hex(4)}", rate_hz
        self.outlet = SignalOutlet(self.name, channels, rate_hz, origin="simulation")
        self._context = zmq.Context()
        self.subscribers = [self._context.socket(zmq.SUB) for _ in range(n_subscribers)]
        for subscriber in self.subscribers:
            subscriber.rcvtimeo, subscriber.reconnect_ivl = int(TIMEOUT_S * 1000), 5
            subscriber.subscribe(b"")
            subscriber.connect(endpoint)
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 (closed in __exit__)
        self.started = time.perf_counter()
        arguments = list(map(str, command(self.name, endpoint)))
        self.process = psutil.Popen(arguments, stdout=self._log, stderr=subprocess.STDOUT)

    def await_connection(self) -> None:
        deadline = time.monotonic() + TIMEOUT_S
        while not self.outlet.has_consumers():
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError("the decoder did not connect")
            time.sleep(0.01)

    def receive(self, sample: int, subscriber: int = 0) -> tuple[list[dict], float]:
        """The decoded frames up to the one for `sample`, and when that one came."""
        frames = []
        while not frames or frames[-1].get("sample", sample) < sample:
            message = self.subscribers[subscriber].recv()
            came = time.perf_counter()
            if (frame := json.loads(message))["status"] != "no_signal":
                frames.append(frame)
        return frames, came

    def discard_frames(self) -> None:
        for subscriber in self.subscribers:
            while subscriber.poll(0):
                subscriber.recv()

    def cpu_s(self) -> float:
        return sum(self.process.cpu_times()[:2])

    def memory_mb(self) -> float:
        return self.process.memory_info().rss / 1e6

    def __enter__(self) -> "Station":
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        with suppress(psutil.NoSuchProcess):
            self.process.kill()
        self.process.wait()
        self.outlet.close()
        self._context.destroy(linger=0)
        if failure:
            self._log.seek(0)
            print(self._log.read().decode(errors="replace"), file=sys.stderr)
        self._log.close()


def daemon(
    model_file: Path, *options: object, command: Sequence[str] = COMMAND
) -> Callable[[str, str], Sequence[object]]:
    return lambda name, endpoint: (
        *(*command, "serve", model_file, "--stream", name, "--bind", endpoint, "--trust"),
        *options,
    )


def at_real_pace(
    stations: Sequence[Station], signal: np.ndarray, seconds: float, jitter_s: float = 0.0
) -> tuple[np.ndarray, float]:
    """Send each station a hop every 40 ms, and wait for every subscriber to have its frame.

    Returns the milliseconds from the push to that moment (hops × stations) and the share of a core
    that a decoding process used, both after warm-up. Each push is up to `jitter_s` late, at random.
    """
    per_hop = round(HOP_S * stations[0].rate_hz)
    for station in stations:
        station.await_connection()
    time.sleep(0.5)  # MNE-LSL goes on setting up after it has connected
    latencies_ms, start, cpu_s = [], time.perf_counter(), 0.0
    n_hops = round(seconds / HOP_S)
    delays_s = np.random.default_rng(0).uniform(0, jitter_s, WARM_UP_HOPS + n_hops + 1)
    for hop in range(1, WARM_UP_HOPS + n_hops + 1):
        rows = np.arange((hop - 1) * per_hop, hop * per_hop)
        chunk = signal.take(rows, axis=0, mode="wrap")
        if hop == WARM_UP_HOPS + 1:
            cpu_s = sum(station.cpu_s() for station in stations)
        time.sleep(max(start + hop * HOP_S + delays_s[hop] - time.perf_counter(), 0))
        if hop == WARM_UP_HOPS:  # a constant message does not say which hop it is for
            for station in stations:
                station.discard_frames()
        pushed = []
        for station in stations:
            stamp = lsl.now()
            pushed.append(time.perf_counter())
            station.outlet.push(chunk, stamp)
        if hop < WARM_UP_HOPS:  # the daemon holds its first frames back, to judge the unit
            continue
        came = [
            max(station.receive(hop * 10, index)[1] for index in range(len(station.subscribers)))
            for station in stations
        ]
        latencies_ms.append(1e3 * (np.array(came) - pushed))
    cpu_s = sum(station.cpu_s() for station in stations) - cpu_s
    return np.array(latencies_ms[1:]), cpu_s / (n_hops * HOP_S * len(stations))


def spread(latencies_ms: np.ndarray) -> str:
    median, p99 = np.percentile(latencies_ms, [50, 99])
    return f"median {median:6.2f} ms   p99 {p99:6.2f} ms"
