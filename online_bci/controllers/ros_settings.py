"""The ROS 2 node's parameters, checked. This needs no ROS."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace

from online_bci.controllers.drive import MOVES, DriveSettings
from online_bci.errors import UserError


@dataclass(frozen=True)
class RosSettings:
    """How the node drives and publishes.

    Parameters
    ----------
    drive : DriveSettings
    rate_hz : float
        How often every topic is published.
    stamped : bool
        Publish `TwistStamped` in place of `Twist`.
    frame_id : str
        Of a `TwistStamped`.
    """

    drive: DriveSettings = field(default_factory=DriveSettings)
    rate_hz: float = 20.0
    stamped: bool = False
    frame_id: str = "base_link"

    def parameters(self) -> dict[str, object]:
        """By their names in ROS."""
        moves = self.drive.scan_moves if self.drive.one_command else self.drive.moves
        return {
            **{each.name: getattr(self, each.name) for each in fields(self)[1:]},
            "ramp_per_s": self.drive.ramp_per_s,
            "max_hold_s": self.drive.max_hold_s,
            "refuse_warnings": self.drive.refuse_warnings,
            "one_command": self.drive.one_command or "",
            "scan_s": self.drive.scan_s,
            **{f"moves.{label}": list(move) for label, move in moves.items()},
        }


def read_settings(given: Mapping[str, object], *, allow_replay: bool = False) -> RosSettings:
    """The settings that ROS parameters ask for.

    Parameters
    ----------
    given : mapping of str to object
        Values by their names in ROS. An unknown name is a `UserError`, so that a typo cannot
        silently leave a limit at its default.
    allow_replay : bool
        Whether a replay or a simulation may drive.
    """
    known = {k: v for k, v in RosSettings().parameters().items() if not k.startswith("moves.")}
    moves = {}
    for name, value in given.items():
        if name.startswith("moves."):
            moves[name.removeprefix("moves.")] = _move(name, value)
        elif name not in known:
            raise UserError(f"'{name}' is no parameter; they are {', '.join(known)}, moves.CLASS")
        elif type(value) is type(known[name]) or (type(value), type(known[name])) == (int, float):
            known[name] = value
        else:
            like = known[name] if known[name] != "" else "right_hand"
            raise UserError(f"parameter {name} is {value!r}; give a value like {like}")
    ramp_per_s, max_hold_s, scan_s, rate_hz = (
        float(known[name])  # type: ignore[arg-type]
        for name in ("ramp_per_s", "max_hold_s", "scan_s", "rate_hz")
    )
    if not 5 <= rate_hz <= 100:
        raise UserError(f"parameter rate_hz is {rate_hz:g}; give 5 to 100")
    drive = DriveSettings(
        moves or MOVES,
        ramp_per_s,
        max_hold_s,
        allow_replay,
        refuse_warnings=bool(known["refuse_warnings"]),
        one_command=str(known["one_command"]) or None,
        scan_s=scan_s,
    )
    if drive.one_command and moves:  # no class has a move of its own, so these are the offers
        drive = replace(drive, moves=MOVES, scan_moves=moves)
    return RosSettings(drive, rate_hz, bool(known["stamped"]), str(known["frame_id"]))


def _move(name: str, value: object) -> tuple[float, float]:
    match value:
        case [int() | float() as speed, int() | float() as turn] if type(speed) is not bool:
            return float(speed), float(turn)
    raise UserError(f"parameter {name} is {value!r}; give m/s and rad/s, as [0.3,0.0]")
