"""Remakes the pictures of the tutorial and the annotated pulse: python -m tests.docs.pictures."""

import tempfile
from pathlib import Path

from PIL import Image

from tests.docs import annotated_pulse
from tests.docs.tutorial import shell, steps
from tests.support.processes import ROOT

IMAGES = ROOT / "docs" / "images"

if __name__ == "__main__":
    annotated_pulse.draw(IMAGES / "annotated-pulse.png")
    with tempfile.TemporaryDirectory() as scratch, shell(Path(scratch)) as run:
        for step in steps("tutorial.md"):
            if "EPICS" in step.commands:
                break
            status, output = run(step.commands)
            assert status == 0, output
        for plot in Path(scratch).rglob("*.png"):
            Image.open(plot).convert("RGB").save(IMAGES / f"tutorial-{plot.name}", optimize=True)
