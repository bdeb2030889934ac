"""Latency at real pace beside other stacks, the engine's speed, and the daemon's start and size."""

import sys
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from speed import rig

from online_bci import Engine

# Each peer's name in speed/peers.py: its title, and the package that it needs.
PEERS = {
    "bare": ("bare relay", "pylsl"),
    "relay": ("relay with JSON", "pylsl"),
    "ezmsg": ("ezmsg-sigproc", "ezmsg"),
    "pyriemann": ("pyRiemann", "pyriemann"),
    "usual": ("MNE-LSL + CSP", "mne_lsl"),
}
# The daemon with its rehearsal, and the waking for it, taken out. It still prepares each hop.
COLD = """
import os
from online_bci.limits import ONE_BLAS_THREAD
os.environ.update(ONE_BLAS_THREAD)  # as `main` does before NumPy is loaded
from online_bci.cli.main import main
from online_bci.live import daemon
assert daemon._MARGIN_S
daemon._MARGIN_S = float("inf")
main()
"""


def latency(models: dict, peers, rounds: int, seconds: float, jitter_s: float, cold: bool) -> None:
    """Each runs alone, so that none disturbs another; rounds even out changes in machine load."""
    script = Path(rig.__file__).with_name("peers.py")
    commands = {f"online-bci {name}": rig.daemon(file) for name, (_, file, _) in models.items()}
    if cold:
        for name, (_, file, _) in models.items():
            commands[f"{name}, no rehearsal"] = rig.daemon(
                file, command=(sys.executable, "-c", COLD)
            )
    model, _, signal = next(iter(models.values()))
    for peer in dict.fromkeys(["bare", *peers]):
        title, package = PEERS[peer]
        if find_spec(package):
            commands[title] = lambda *where, peer=peer: (sys.executable, script, peer, *where)
        else:
            print(f"{title} is left out: install online-bci[bench]")
    measured = {name: [] for name in commands}
    for _ in range(rounds):
        for name, command in commands.items():
            with rig.Station(command, model.channels) as station:
                measured[name].append(rig.at_real_pace([station], signal, seconds, jitter_s)[0])
    print(f"\nFrom pushing a hop to having its frame ({rounds} rounds of {seconds:g} s each)")
    medians = {name: np.median(runs) for name, runs in measured.items()}
    for name in sorted(medians, key=medians.get):
        print(
            f"  {name:20} {rig.spread(np.array(measured[name]))}"
            f"   {medians[name] / medians['bare relay']:5.2f} × the bare relay"
        )


def engine_speed(model, signal) -> None:
    engine, hops = Engine(model), np.split(signal[: len(signal) // 10 * 10], len(signal) // 10)
    theirs_s = []

    def timed(call):
        called = time.perf_counter()
        scores = call()
        theirs_s.append(time.perf_counter() - called)
        return scores

    engine.run_estimator = timed
    start = time.perf_counter()
    for hop in hops:
        engine.push(hop)
    hop_s = (time.perf_counter() - start) / len(hops)
    print(
        f"\n{model.decoder}, the engine alone: {hop_s * 1e6:.0f} µs a hop, "
        f"{rig.HOP_S / hop_s:.0f} × real time"
    )
    if theirs_s:
        print(f"  of which ours: {(hop_s - sum(theirs_s) / len(hops)) * 1e6:.0f} µs")


def start_and_size(model, model_file, signal, rounds: int) -> None:
    starts_s, sizes_mb = [], []
    for _ in range(rounds):
        with rig.Station(rig.daemon(model_file), model.channels) as station:
            station.subscribers[0].recv()
            starts_s.append(time.perf_counter() - station.started)
            rig.at_real_pace([station], signal, 0.2)
            sizes_mb.append(station.memory_mb())
    print(
        f"{model.decoder}, the daemon: first frame {np.median(starts_s):.2f} s after launch "
        f"(median of {rounds}), {max(sizes_mb):.0f} MB while decoding"
    )


def main() -> None:
    parser = rig.parser_for(__doc__, ("latency", "engine", "start"))
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=list(PEERS))
    parser.add_argument("--decoders", nargs="+", default=["fbcsp", "auto", "estimator"])
    parser.add_argument("--channels", type=int, default=25, help="the peers take only 25")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=6.0, help="measured in each round")
    parser.add_argument("--jitter-ms", type=float, default=0.0, help="the most that a push is late")
    parser.add_argument("--cold", action="store_true", help="also time it without the rehearsal")
    args = parser.parse_args()
    with rig.workplace() as folder:
        models = {name: rig.make_model(folder, args.channels, name) for name in args.decoders}
        print(f"{args.channels} channels, 250 Hz, four classes")
        if "latency" in args.only:
            latency(models, args.peers, args.rounds, args.seconds, args.jitter_ms / 1e3, args.cold)
        for model, model_file, signal in models.values():
            if "engine" in args.only:
                engine_speed(model, signal)
            if "start" in args.only:
                start_and_size(model, model_file, signal, args.rounds)


if __name__ == "__main__":
    main()
