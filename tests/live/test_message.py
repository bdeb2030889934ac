import json

import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from online_bci.live.outputs import encode
from tests.subscribing import frame


@given(name=st.text(), value=st.floats(0, 1))
@example(name='é"\\\n\udc80', value=5e-324)
@example(name="amp", value=np.float64(0.1))
def test_the_message_is_one_ascii_line_with_the_frame_s_exact_values(name, value):
    sent = frame(source=name, probabilities={name: value}, label=name)
    message = encode(sent)
    assert message.isascii()
    assert b"\n" not in message
    assert list(json.loads(message).items()) == list(json.loads(sent.to_json()).items())
