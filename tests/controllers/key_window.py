"""A focused X11 window that prints real keys and clicks, and ignores those from XSendEvent."""

from Xlib import XK, X
from Xlib.display import Display

NAMES = {symbol: name[3:] for name, symbol in vars(XK).items() if name.startswith("XK_")}

display = Display()
display.change_keyboard_control(auto_repeat_mode=X.AutoRepeatModeOff)
events = (
    X.KeyPressMask | X.KeyReleaseMask | X.ButtonPressMask | X.ButtonReleaseMask | X.ExposureMask
)
window = display.screen().root.create_window(0, 0, 4000, 4000, 0, 0, event_mask=events)
window.map()
while display.next_event().type != X.Expose:
    pass
window.set_input_focus(X.RevertToParent, X.CurrentTime)
display.sync()
print("ready")
while True:
    event = display.next_event()
    if event.type in (X.KeyPress, X.KeyRelease) and not event.send_event:
        name = NAMES[display.keycode_to_keysym(event.detail, 0)]
        print("down" if event.type == X.KeyPress else "up", name)
    elif event.type in (X.ButtonPress, X.ButtonRelease):
        print("down" if event.type == X.ButtonPress else "up", f"button{event.detail}")
