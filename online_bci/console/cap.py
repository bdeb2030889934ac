"""What each of an amplifier's channels is called and what it records."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast, get_args

from online_bci.errors import UserError
from online_bci.live.lsl.stream import Stream
from online_bci.recordings.channels import ChannelKind, canonical_name, kind_of, numbered_names
from online_bci.report.positions import scalp_positions
from online_bci.sessions.xdf_headers import ChannelNotes


@dataclass(frozen=True)
class Cap:
    names: tuple[str, ...]
    kinds: tuple[ChannelKind, ...]
    notes: ChannelNotes  # overrides for the recorder and the daemon; empty if the stream is right

    @classmethod
    def declared_by(cls, stream: Stream) -> "Cap":
        numbers = numbered_names(stream.n_channels)
        names = tuple(label or number for label, number in zip(stream.labels, numbers, strict=True))
        return cls(names, tuple(map(kind_of, names, stream.types)), ChannelNotes())

    @classmethod
    def named(cls, stream: Stream, names: Sequence[str], kinds: Sequence[str]) -> "Cap":
        """The cap with the names and kinds that the user entered, after checking them."""
        names = [name.strip() for name in names]
        if len(kinds) != len(names) or not set(kinds) <= set(get_args(ChannelKind)):
            raise UserError("each channel needs a kind: EEG, EOG or unused")
        if "eeg" not in kinds:
            raise UserError("no channel is marked as EEG; mark at least one")
        ChannelNotes(tuple(map(canonical_name, names))).check(stream)
        labels = []
        for name, kind, declared in zip(names, kinds, stream.types, strict=True):
            if not name or "," in name or not name.isprintable():
                raise UserError(f"{name!r} cannot name a channel; use plain text with no comma")
            usual = kind_of(name, declared)
            if usual not in (kind, "eeg") and kind != "eog":
                cause = (
                    "its name" if kind_of(name) == usual else f"the amplifier's type '{declared}'"
                )
                raise UserError(
                    f"channel '{name}' is taken for {_WORDS[usual]} by {cause}; change that"
                )
            # A recording can mark a channel as unused only through its label.
            labels.append(f"misc {name}" if kind == "other" and usual == "eeg" else name)
        eog = tuple(name for name, kind in zip(names, kinds, strict=True) if kind == "eog")
        notes = ChannelNotes(tuple(labels), eog)
        return cls(tuple(names), cast(tuple[ChannelKind, ...], tuple(kinds)), notes)

    def view(self) -> list[dict[str, Any]]:
        places = scalp_positions(map(canonical_name, self.names))
        return [
            {"name": name, "kind": kind, "position": places.get(canonical_name(name))}
            for name, kind in zip(self.names, self.kinds, strict=True)
        ]


_WORDS = {"eog": "EOG", "other": "something other than EEG"}
