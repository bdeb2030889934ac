"""The channels in an LSL stream's description, which XDF files store as it is."""

from xml.etree import ElementTree


def channel_nodes(header: ElementTree.Element) -> list[ElementTree.Element]:
    """One element for each channel that is sent; an empty one where it is not described."""
    count = int(header.findtext("channel_count", "0"))
    nodes = header.findall("desc/channels/channel")
    if len(nodes) > count:  # there is no telling which of them are sent
        nodes = []
    return nodes + [ElementTree.Element("channel") for _ in range(count - len(nodes))]


def channel_column(header: ElementTree.Element, *tags: str) -> tuple[str, ...]:
    """For each channel, the first of `tags` that its description has, or ""."""
    nodes = channel_nodes(header)
    return tuple(next(filter(None, map(node.findtext, tags)), "").strip() for node in nodes)
