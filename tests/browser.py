"""Pages in a real headless Chromium."""

import shutil
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from tests.support import need

DESKTOP = {"width": 1200, "height": 900}
PHONE = {"width": 375, "height": 740}


@contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    program = shutil.which("chromium") or shutil.which("chromium-browser")
    need(program, "Chromium (Debian's chromium package)")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)
        yield browser
        browser.close()


@dataclass
class OpenPage:
    """``problems`` collects console errors, exceptions, dialogs and requests beyond the file."""

    tab: Any
    problems: list[str] = field(default_factory=list)

    @property
    def text(self):
        return self.tab.inner_text("body")

    def overflows(self):
        return self.tab.evaluate("document.documentElement.scrollWidth > innerWidth")


def open_page(browser, html, folder, viewport=DESKTOP):
    path = folder / "page.html"
    path.write_text(html, encoding="utf-8")
    page = OpenPage(browser.new_page(viewport=viewport, offline=True))
    report = page.problems.append
    page.tab.on("console", lambda message: message.type == "error" and report(message.text))
    page.tab.on("pageerror", lambda error: report(str(error)))
    page.tab.on("dialog", lambda dialog: (report(f"dialog {dialog.message}"), dialog.dismiss()))
    local = (path.as_uri(), "data:", "blob:")
    page.tab.on("request", lambda request: request.url.startswith(local) or report(request.url))
    page.tab.goto(path.as_uri())
    return page
