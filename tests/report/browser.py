"""Chromium, which is given one file and no network."""

import contextlib
import shutil


@contextlib.contextmanager
def chromium():
    # Only `make test-browser` installs it, and every run of pytest imports this file.
    from playwright.sync_api import sync_playwright

    executable = shutil.which("chromium")
    assert executable, "these tests need chromium on the PATH"
    with sync_playwright() as playwright:
        # Playwright itself turns off the browser's background requests.
        browser = playwright.chromium.launch(executable_path=executable, args=["--disable-gpu"])
        with contextlib.closing(browser):
            yield browser


def opened(browser, path, width=1100, **options):
    """The page, and what it asked for or complained of besides its own file."""
    page = browser.new_page(viewport={"width": width, "height": 900}, offline=True, **options)
    others = []
    page.on("request", lambda it: it.url != path.as_uri() and others.append(it.url))
    page.on("console", lambda it: others.append(it.text))
    page.on("dialog", lambda it: (others.append(it.message), it.dismiss()))
    page.goto(path.as_uri())
    return page, others
