"""Remakes the picture of the report: python -m tests.report.picture."""

import tempfile
from pathlib import Path

from llrfdiag.cli import main
from tests.report.browser import chromium, opened
from tests.support.processes import ROOT

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, chromium() as browser:
        main(["demo", "--report", str(path := Path(scratch) / "report.html")])
        page, _ = opened(browser, path, 1040)
        top = {"x": 0, "y": 0, "width": 1040, "height": page.locator("#trips").bounding_box()["y"]}
        page.screenshot(path=ROOT / "docs" / "images" / "report.png", full_page=True, clip=top)
