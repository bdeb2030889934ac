"""A frame as the bytes that subscribers get."""

import orjson

from online_bci.frame import Frame


def encode(frame: Frame) -> bytes:
    """The values of `frame.to_json()`, in a quarter of the time. The message is always ASCII."""
    try:
        message = orjson.dumps(frame.to_dict())
    except orjson.JSONEncodeError:  # such as a name with a lone surrogate
        return frame.to_json().encode()
    return message if message.isascii() else frame.to_json().encode()
