"""Released programs import `CommandSettings` from here."""

from online_bci.commands.settings import CommandSettings

__all__ = ["CommandSettings"]
