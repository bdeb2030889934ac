"""Building HTML safely. Arguments named `html` are trusted, and text is escaped."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib.resources import files

from online_bci.errors import printable

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def tag(name: str, text: object, kind: str = "") -> str:
    return wrap(name, escape(printable(str(text))), kind=kind)


def wrap(name: str, *html: str, kind: str = "") -> str:
    attribute = f' class="{kind}"' if kind else ""
    return f"<{name}{attribute}>{''.join(html)}</{name}>"


def section(title: str, caption: str, *html: str) -> str:
    return wrap("section", tag("h2", title), tag("p", caption, "caption"), *html) + "\n"


def facts(lines: Mapping[str, object]) -> str:
    return wrap("dl", *(tag("dt", name) + tag("dd", value) for name, value in lines.items()))


def table(corner: str, columns: Sequence[str], rows: Iterable[tuple[str, Iterable[str]]]) -> str:
    """Each of `rows` is a heading and the HTML of its cells."""
    head = wrap("tr", tag("th", corner, "corner"), *(tag("th", name) for name in columns))
    body = (wrap("tr", tag("th", name), *html) for name, html in rows)
    return wrap("div", wrap("table", wrap("thead", head), wrap("tbody", *body)), kind="scroll")


def shaded(text: object, share: float) -> str:
    """A table cell, darker as `share` goes from 0 to 1."""
    return tag("td", text, f"shade{round(5 * share)}")


def document(title: str, *html: str) -> str:
    style = files(__package__).joinpath("style.css").read_text(encoding="utf-8")
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"{tag('title', title)}\n{wrap('style', style)}</head>\n"
        f"{wrap('body', wrap('main', *html))}</html>\n"
    )
