"""The board of `online-bci choose`: its items, its loop over frames, and its page."""
