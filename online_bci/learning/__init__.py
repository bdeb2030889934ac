"""The decoder that learns while it runs: no clock, no network and no screen."""
