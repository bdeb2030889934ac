"""Reading recordings with pyxdf alone, as another program would."""

import pyxdf


def streams_of(path):
    """The file's streams by their type, with the stamps as they were written."""
    streams, _ = pyxdf.load_xdf(path, dejitter_timestamps=False)
    return {stream["info"]["type"][0]: stream for stream in streams}


def texts_of(stream):
    return [text for (text,) in stream["time_series"]]


def channel_field(stream, name):
    channels = stream["info"]["desc"][0]["channels"][0]["channel"]
    return [channel.get(name, [None])[0] for channel in channels]
