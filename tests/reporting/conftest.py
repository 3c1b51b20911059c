import pytest

from tests.browser import DESKTOP, chromium, open_page


@pytest.fixture(scope="module")
def browser():
    # Playwright keeps an event loop running, which other modules' asyncio code must not meet.
    with chromium() as started:
        yield started


@pytest.fixture
def show(browser, tmp_path):
    """Opens a page, and fails the test if it had a console error or made a request."""
    pages = []

    def opened(html, viewport=DESKTOP):
        pages.append(open_page(browser, html, tmp_path, viewport))
        return pages[-1]

    yield opened
    for page in pages:
        page.tab.close()
    assert [problem for page in pages for problem in page.problems] == []
