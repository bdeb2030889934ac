from tests.console.conftest import browser, chromium, page  # noqa: F401
