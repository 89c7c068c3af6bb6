"""Headless Chromium that talks to nothing but the page."""

import contextlib

from playwright.sync_api import sync_playwright

from tests.commands import tool

_QUIET = ["--disable-quic", "--disable-background-networking", "--disable-component-update"]
_NO_NAMES = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"


@contextlib.contextmanager
def open_page(width=1280, height=800):
    """The page, with what went wrong on it in `page.problems`."""
    with sync_playwright() as playwright:
        path = tool("chromium", "google-chrome")
        browser = playwright.chromium.launch(executable_path=path, args=[*_QUIET, _NO_NAMES])
        page = browser.new_page(viewport={"width": width, "height": height})
        page.problems = []
        page.on("pageerror", lambda error: page.problems.append(str(error)))
        page.on("console", lambda line: line.type == "error" and page.problems.append(line.text))
        try:
            yield page
        finally:
            browser.close()
