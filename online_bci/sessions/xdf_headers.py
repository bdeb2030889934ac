"""The descriptions of a recording's three streams. docs/recording.md has the format."""

from collections.abc import Sequence
from dataclasses import dataclass
from xml.etree.ElementTree import Element, SubElement, fromstring

from online_bci.errors import UserError, printable
from online_bci.live.lsl.stream import Stream
from online_bci.recordings.channel_xml import channel_nodes
from online_bci.recordings.markers import DESC_TAG, FORMAT, FRAMES_TYPE
from online_bci.sessions.xdf_writer import element


@dataclass(frozen=True)
class ChannelNotes:
    """The user's corrections to an amplifier's channel names and types."""

    names: tuple[str, ...] = ()  # one for every column, in place of the amplifier's labels
    eog: tuple[str, ...] = ()  # the EOG channels

    def check(self, stream: Stream) -> None:
        if self.names and len(self.names) != stream.n_channels:
            raise UserError(
                f"{stream} has {stream.n_channels} channels, but {len(self.names)} names were "
                "given; name every column in order, counters and triggers too"
            )
        given = [name.casefold() for name in self.names if name]
        if twice := [name for name in self.names if given.count(name.casefold()) > 1]:
            raise UserError(f"the channel name '{twice[0]}' is given twice; give each once")
        labels = [label for label in self.names or stream.labels if label]
        for name in self.eog:
            if name.casefold() not in map(str.casefold, labels):
                way_out = f"it has {', '.join(labels)}" if labels else "name its channels first"
                raise UserError(f"{stream} has no channel '{name}' to mark as EOG; {way_out}")

    def carried_over(self, old: Stream, new: Stream) -> "ChannelNotes":
        """The notes on `old`, as far as they still hold for `new`."""
        if not self.names or new.labels == old.labels:
            return self
        renamed = dict(zip(old.labels, self.names, strict=True)) if _all_differ(old.labels) else {}
        return ChannelNotes(tuple(renamed.get(label, label) for label in new.labels), self.eog)


def signal_header(stream: Stream, notes: ChannelNotes) -> Element:
    """The amplifier's own description, with the user's notes put in."""
    info = fromstring(stream.xml)
    _child(info, "nominal_srate").text = repr(stream.rate_hz)  # the user may have corrected it
    desc = _child(info, "desc")
    if notes.names or notes.eog:
        _child(desc, "channels")[:] = nodes = channel_nodes(info)
        eog = {name.casefold() for name in notes.eog}
        for node, label in zip(nodes, notes.names or stream.labels, strict=True):
            _child(node, "label").text = printable(label)
            if label.casefold() in eog:
                _child(node, "type").text = "EOG"
    if stream.replayed:
        _child(_child(desc, DESC_TAG), "simulated").text = "true"
    return info


def marker_header(classes: Sequence[str] | None) -> Element:
    """`classes` is None when the markers are another program's."""
    info, ours = _text_header("Markers"), element(DESC_TAG, format=FORMAT)
    if classes is not None:
        parent = SubElement(ours, "classes")
        for name in classes:
            SubElement(parent, "class").text = name
    _child(info, "desc").append(ours)
    return info


def frame_header() -> Element:
    return _text_header(FRAMES_TYPE)


def column_order(first: Stream, later: Stream) -> list[int] | None:
    """The index in `later` of each column of `first`; None if one XDF stream cannot hold both."""
    if any(getattr(first, key) != getattr(later, key) for key in ("rate_hz", "format", "origin")):
        return None
    wanted, found = (list(zip(s.labels, s.units, strict=True)) for s in (first, later))
    if wanted == found:
        return list(range(len(found)))
    if sorted(wanted) == sorted(found) and _all_differ(first.labels):
        return [found.index(column) for column in wanted]
    return None


def _all_differ(labels: Sequence[str]) -> bool:
    return len(set(labels)) == len(labels)


def _text_header(kind: str) -> Element:
    return element(
        "info",
        name=f"online-bci-{kind.lower()}",
        type=kind,
        channel_count=1,
        nominal_srate=0,
        channel_format="string",
        desc="",
    )


def _child(parent: Element, tag: str) -> Element:
    found = parent.find(tag)
    return SubElement(parent, tag) if found is None else found
