"""Taps the given keys through pynput's own code for macOS, and prints the key codes that it posts.

Apple's libraries are stood in for, with part of the US layout.
"""

import os
import sys
from contextlib import nullcontext
from unittest.mock import MagicMock, patch

from online_bci.controllers.press import Keyboard

MAIN = {0: "a", 13: "w", 18: "1", 19: "2", 24: "=", 27: "-", 29: "0", 44: "/", 47: "."}
KEYPAD = {65: ".", 67: "*", 69: "+", 75: "/", 78: "-", 81: "=", 82: "0", 83: "1", 84: "2"}

os.environ["PYNPUT_BACKEND"] = "darwin"
for name in ("AppKit", "CoreFoundation", "HIServices", "Quartz", "objc"):
    sys.modules[name] = MagicMock()
with patch("ctypes.cdll"), patch("ctypes.c_void_p"):
    from pynput._util import darwin
darwin.keycode_context = nullcontext
darwin.keycode_to_string = lambda _, code: (MAIN | KEYPAD).get(code, "")

keyboard = Keyboard(sys.argv[1:])
for name in sys.argv[1:]:
    keyboard.hold(name)
events = [call.args for call in sys.modules["Quartz"].CGEventCreateKeyboardEvent.call_args_list]
print(*(code for _, code, is_press in events if is_press))
