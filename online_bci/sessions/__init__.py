"""Sittings with a person: the cued protocol, its loop, and the XDF file that it leaves."""
