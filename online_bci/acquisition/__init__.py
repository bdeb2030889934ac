"""All that brings signal in: LSL, amplifiers, boards, replay, and the recorder."""
