"""One connection to a board."""

import re
from collections.abc import Generator
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from online_bci.arrays import Floats
from online_bci.errors import UserError
from online_bci.live.sources.brainflow import library
from online_bci.live.sources.brainflow.boards import Board, find_board

_BUFFER_SAMPLES = 45_000


@dataclass(frozen=True)
class Address:
    """Where a board is. The names are those of BrainFlowInputParams, and of our flags."""

    serial_port: str | None = None
    mac_address: str | None = None
    serial_number: str | None = None
    ip_address: str | None = None
    ip_port: int | None = None
    other_info: str | None = None
    file: Path | None = None
    master_board: str | None = None


class Chunk(NamedTuple):
    eeg: Floats  # samples × channels, in microvolts
    numbers: Floats  # of each sample's packet
    markers: Floats  # 0 where there is none


def signal_board(board: Board, address: Address) -> Board:
    """The board whose signal comes: itself, or its master. UserError if a flag is missing."""
    given = [flag for flag in board.needs if getattr(address, flag[2:].replace("-", "_"))]
    if missing := [flag for flag in board.needs if flag not in given]:
        example = ", such as COM3, /dev/ttyUSB0 or /dev/cu.usbserial-1" * (
            "--serial-port" in missing
        )
        raise UserError(f"board '{board.name}' needs {' and '.join(missing)}{example}")
    if "--master-board" not in board.needs:
        if address.file or address.master_board:
            raise UserError(
                f"board '{board.name}' takes no --file or --master-board; to play a file, use "
                "--board playback"
            )
        return board
    master = find_board(address.master_board or "")
    if not master.channels:
        raise UserError(f"--master-board {master.name}: name the board that made the signal")
    if address.file and not address.file.is_file():
        raise UserError(f"{address.file}: no such file")
    return master


class Headset:
    """A board that is streaming, until `close`. BrainFlow's errors come as UserError."""

    def __init__(self, board: Board, address: Address) -> None:
        self._brainflow, self._name = library.load(), board.name
        self._source = signal_board(board, address)
        self._rows = self._brainflow.BoardShim.get_board_descr(self._source.id)
        params = self._brainflow.BrainFlowInputParams()
        for field in fields(address):
            if value := getattr(address, field.name):
                setattr(params, field.name, str(value) if isinstance(value, Path) else value)
        if address.master_board:
            params.master_board = self._source.id
        self._shim = self._brainflow.BoardShim(board.id, params)
        self._played = _markers_in(address.file, self._rows) if address.file else None
        self._trigger = 0.0
        try:
            self._shim.prepare_session()
            self._shim.start_stream(_BUFFER_SAMPLES)
        except self._brainflow.BrainFlowError as error:
            self.close()
            raise library.explain(self._name, error) from error
        self.rate_hz = self._source.rate_hz
        # Some boards run at another rate than BrainFlow lists. Its older releases cannot tell.
        with suppress(AttributeError, self._brainflow.BrainFlowError):
            self.rate_hz = float(self._shim.get_board_sampling_rate()) or self.rate_hz

    def read(self) -> Chunk:
        """What has come since the last call. It does not wait."""
        try:
            rows = self._shim.get_board_data()
        except self._brainflow.BrainFlowError as error:
            raise library.explain(self._name, error) from error
        return Chunk(
            rows[self._rows["eeg_channels"]].T * self._source.microvolts,
            rows[self._rows["package_num_channel"]],
            np.nan_to_num(self._markers(rows)),
        )

    def close(self) -> None:
        """Stop the board, and free its port for other programs."""
        with suppress(self._brainflow.BrainFlowError):  # fails if the board is gone
            self._shim.release_session()
        if self._played:
            self._played.close()

    def _markers(self, rows: Floats) -> Floats:
        markers: Floats = rows[self._rows["marker_channel"]]
        if self._played:
            markers = np.array([next(self._played, 0.0) for _ in markers])
        if self._source.has_trigger and len(markers):
            levels = rows[self._rows["other_channels"][0]]
            onsets = np.diff(levels, prepend=self._trigger) != 0
            markers, self._trigger = np.where(markers, markers, levels * onsets), levels[-1]
        return markers


def _markers_in(path: Path, rows: dict[str, Any]) -> Generator[float, None, None]:
    """The marker of each line of a playback file, since the playback board zeroes them."""
    with suppress(OSError), path.open("rb") as file:
        for line in file:
            cells = re.split(rb"[\t,]", line.strip(b"\t,\r\n"))
            if len(cells) == rows["num_rows"]:
                try:
                    yield float(cells[rows["marker_channel"]])
                except ValueError:
                    yield 0.0
