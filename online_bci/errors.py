"""The one error that users are meant to read."""

import re


class UserError(Exception):
    """Bad input. The message is one line: the file or stream, the cause and the way out.

    The commands print it with no traceback. It is for people: do not match its words in code.
    """


def printable(text: str) -> str:
    """`text` on one line, with control characters spelt out so that they cannot act."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def shell_word(text: str) -> str:
    """`text` as a user can paste it into a command."""
    if re.fullmatch(r"[\w=,./:+-]+", text):
        return text
    # Double quotes work in every shell, but leave these characters active in some.
    if re.search(r'["$`!\\]', text):
        return "'{}'".format(text.replace("'", "'\\''"))
    return f'"{text}"'
