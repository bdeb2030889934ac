"""How well decisions and commands follow the cues."""
