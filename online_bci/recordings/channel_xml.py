"""The channels in an LSL stream's description, which XDF files store as it is."""

from xml.etree.ElementTree import Element


def channel_nodes(header: Element) -> list[Element]:
    """One element for each channel of the stream; an empty one if it is not described."""
    nodes, missing = _described(header)
    return nodes + [Element("channel") for _ in range(missing)]


def channel_column(header: Element, *tags: str) -> tuple[str, ...]:
    """For each channel, the first of `tags` that its description has, or ""."""
    nodes, missing = _described(header)
    found = tuple(next(filter(None, map(node.findtext, tags)), "").strip() for node in nodes)
    return found + ("",) * missing


def _described(header: Element) -> tuple[list[Element], int]:
    count = int(header.findtext("channel_count", "0"))
    nodes = header.findall("desc/channels/channel")
    # If more channels are described than the stream has, the descriptions cannot be matched up.
    return (nodes, count - len(nodes)) if len(nodes) <= count else ([], count)
