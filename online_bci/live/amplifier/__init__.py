"""One connection to an amplifier, brought to the model's channels, unit, rate and clock."""
