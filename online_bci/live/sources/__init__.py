"""What can stand in for an amplifier, or bring one to LSL."""
