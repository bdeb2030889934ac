"""The daemon with many channels, subscribers and neighbours, and long sessions and tables."""

import subprocess
import time
import timeit
from collections import defaultdict
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import numpy as np
import psutil
from scipy.signal import resample_poly
from speed import rig

from online_bci import read_recording
from online_bci.recordings.simulator import simulate_session, write_fif

ROUNDS = 3


def channels(folder: Path, counts: list[int], rates_hz: list[int], seconds: float) -> None:
    print("\nChannels and rates, at real pace")
    for count in counts:
        model, model_file, signal = rig.make_model(folder, count)
        for rate_hz in rates_hz:
            fast = resample_poly(signal[:5000], rate_hz, 250, padtype="line")
            with rig.Station(rig.daemon(model_file), model.channels, rate_hz) as station:
                _report(f"{count} channels at {rate_hz} Hz", [station], fast, seconds)


def crowds(
    folder: Path, parts: list[str], n_subscribers: int, n_daemons: int, seconds: float
) -> None:
    model, model_file, signal = rig.make_model(folder)
    command = rig.daemon(model_file)
    print("\n25 channels at 250 Hz; a frame counts when its last subscriber has it")
    for count in (1, n_subscribers) if "subscribers" in parts else (1,):
        with rig.Station(command, model.channels, n_subscribers=count) as station:
            _report(f"subscribers: {count}", [station], signal, seconds)
    if "daemons" in parts:
        with ExitStack() as stack:
            stations = [
                stack.enter_context(rig.Station(command, model.channels)) for _ in range(n_daemons)
            ]
            _report(f"{n_daemons} daemons fed at once", stations, signal, seconds)


def calibration(folder: Path, times: int) -> None:
    print("\n`online-bci calibrate`, from launch to exit, cross-validation included")
    paths = [folder / f"session{index}_raw.fif" for index in range(times)]
    for index, path in enumerate(paths):
        write_fif(simulate_session(session=index, trials_per_class=72, block_s=120), path)
    write_fif(simulate_session(trials_per_class=20, block_s=30), short := folder / "short_raw.fif")
    jobs = [("fbcsp", 288, paths[:1]), ("auto", 80, [short]), ("auto", 288, paths[:1])]
    jobs *= ROUNDS  # short runs are noisy, so they take turns and their median counts
    if times > 1:
        jobs += [(decoder, 288 * times, paths) for decoder in ("fbcsp", "auto")]
    runs = defaultdict(list)
    for decoder, n_trials, files in jobs:
        options = ("-o", folder / "m.bci", "--decoder", decoder)
        runs[decoder, n_trials].append(_watch([*rig.COMMAND, "calibrate", *files, *options]))
    first_s = None
    for (decoder, n_trials), measured in runs.items():
        took_s, peak_mb = np.median(measured, axis=0)[0], np.max(measured, axis=0)[1]
        first_s = first_s or took_s
        print(
            f"  {decoder:5} {n_trials:5} trials: {took_s:6.1f} s"
            f" ({took_s / first_s:5.2f} × the first)"
            f"   {peak_mb:5.0f} MB at the peak"
        )


def reading(folder: Path, times: int) -> None:
    print("\nReading a table with no headings: counter, 8 channels, Unix time and cues")
    session = simulate_session(n_eeg=8, trials_per_class=27)
    codes = np.zeros(len(session.signal))
    codes[[cue.sample for cue in session.cues]] = 769
    first_s = None
    for repeats in (1, times):
        rows = np.arange(repeats * len(codes))
        # Noise, since rows that only repeat would be read once.
        signal = np.tile(session.signal[:, :8], (repeats, 1))
        signal += np.random.default_rng(0).normal(size=signal.shape)
        columns = [rows % 256, signal, 1.7e9 + rows / 250, np.tile(codes, repeats)]
        np.savetxt(path := folder / "table.csv", np.column_stack(columns), "%.4f", ",")
        took_s = min(timeit.repeat(partial(read_recording, path), number=1, repeat=2))
        first_s = first_s or took_s
        minutes = len(rows) / 250 / 60
        print(f"  {minutes:4.0f} min: {took_s:6.1f} s ({took_s / first_s:5.2f} × the first)")


def _watch(command: list[object]) -> tuple[float, float]:
    """Seconds taken, and the most megabytes seen in a look every 10 ms."""
    start, peak = time.perf_counter(), 0
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    process = psutil.Popen(list(map(str, command)), **quiet)
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            peak = max(peak, process.memory_info().rss)
        time.sleep(0.01)
    errors = process.communicate()[1]
    if process.returncode:
        raise RuntimeError(f"the calibration failed: {errors}")
    return time.perf_counter() - start, peak / 1e6


def _report(title: str, stations: list[rig.Station], signal, seconds: float) -> None:
    latencies_ms, core = rig.at_real_pace(stations, signal, seconds)
    print(
        f"  {title:26} {rig.spread(latencies_ms)}   {core:5.1%} of a core"
        f"   {max(station.memory_mb() for station in stations):4.0f} MB",
        flush=True,
    )


def main() -> None:
    parts = ("channels", "subscribers", "daemons", "calibration", "reading")
    parser = rig.parser_for(__doc__, parts)
    parser.add_argument("--channels", nargs="+", type=int, default=[64, 128, 256])
    parser.add_argument(
        "--rates", nargs="+", type=int, default=[1000, 2000], help="multiples of 25 Hz"
    )
    parser.add_argument("--subscribers", type=int, default=100)
    parser.add_argument("--daemons", type=int, default=8)
    parser.add_argument(
        "--sessions", type=int, default=10, help="in the long calibration and table"
    )
    parser.add_argument("--seconds", type=float, default=4.0, help="measured for each line")
    args = parser.parse_args()
    with rig.workplace() as folder:
        if "channels" in args.only:
            channels(folder, args.channels, args.rates, args.seconds)
        if {"subscribers", "daemons"} & set(args.only):
            crowds(folder, args.only, args.subscribers, args.daemons, args.seconds)
        if "calibration" in args.only:
            calibration(folder, args.sessions)
        if "reading" in args.only:
            reading(folder, args.sessions)


if __name__ == "__main__":
    main()
