from contextlib import ExitStack

import pytest

from tests.support import fixtures
from tests.support.browser import chromium
from tests.support.site import site

store, client = fixtures.store, fixtures.client


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture
def visit(browser, store):
    """Serves the feeds and opens the page. Any script error, or request to another server, fails the test."""
    problems = []
    with ExitStack() as stack:

        def open_page(*publishers, width=1280, query="", **options):
            web = stack.enter_context(site(store.url, *(p.feed for p in publishers), **options))
            page = stack.enter_context(
                browser.new_context(viewport={"width": width, "height": 800})
            ).new_page()
            page.on("pageerror", problems.append)
            page.on("console", lambda m: "Content Security Policy" in m.text and problems.append(m.text))
            page.on("request", lambda request: web.url not in request.url and problems.append(request.url))
            page.goto(web.url + query)
            page.site = web
            return page

        yield open_page
    assert problems == []
