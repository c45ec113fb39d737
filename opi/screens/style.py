"""Geometry, type and colours. A healthy station is grey."""

import enum
from itertools import pairwise
from typing import NamedTuple
from xml.etree.ElementTree import Element

from llrfdiag.opi.markup import element

Rgb = tuple[int, int, int]

WHITE = (255, 255, 255)
PAGE = (234, 236, 239)
WELL = (244, 245, 247)
BLOCK = (226, 229, 233)
RULE = (196, 201, 207)
MUTED = (96, 103, 112)
DARK = (48, 54, 61)
INK = (16, 18, 20)
REFERENCE = (66, 146, 230)


class Light(enum.IntEnum):
    """What a lamp can show. The first five are Phoebus' severities."""

    OK = 0
    MINOR = 1
    MAJOR = 2
    INVALID = 3
    NO_IOC = 4
    RF_OFF = 5
    CLEARED = 6
    UNUSED = 7
    NO_LIMIT = 8
    NO_BEAM = 9
    OUT_OF_SERVICE = 10


# Each is light enough to carry black text.
LIGHTS = {
    Light.OK: ("OK", BLOCK),
    Light.MINOR: ("MINOR", (255, 184, 48)),
    Light.MAJOR: ("MAJOR", (255, 98, 84)),
    Light.INVALID: ("INVALID", (238, 176, 238)),
    Light.NO_IOC: ("NO IOC", (238, 176, 238)),
    Light.RF_OFF: ("RF OFF", (188, 208, 230)),
    Light.CLEARED: ("EARLIER", (255, 238, 194)),
    Light.UNUSED: ("NOT USED", WHITE),
    Light.NO_LIMIT: ("NO LIMIT", WHITE),
    Light.NO_BEAM: ("NO BEAM", WHITE),
    Light.OUT_OF_SERVICE: ("OUT", (208, 228, 220)),
}

GAP = 12


class Box(NamedTuple):
    """A place on a screen, in pixels."""

    x: int
    y: int
    width: int
    height: int

    @property
    def right(self) -> int:
        return self.x + self.width

    @property
    def bottom(self) -> int:
        return self.y + self.height

    def part(self, x: int, y: int, width: int | None = None, height: int | None = None) -> "Box":
        """A box at an offset inside this one; a size left out reaches to the far edge."""
        return Box(self.x + x, self.y + y, width or self.width - x, height or self.height - y)

    def columns(self, count: int, gap: int = GAP) -> list["Box"]:
        """Equal boxes side by side."""
        edges = [index * (self.width + gap) // count for index in range(count + 1)]
        return [self.part(left, 0, right - left - gap) for left, right in pairwise(edges)]

    def rows(self, count: int, gap: int = GAP) -> list["Box"]:
        """Equal boxes, one under the other."""
        turned = Box(self.y, self.x, self.height, self.width).columns(count, gap)
        return [Box(box.y, box.x, box.height, box.width) for box in turned]


def colour(rgb: tuple[int, ...]) -> Element:
    """A colour property's value. A fourth number is its opacity."""
    return element("color", dict(zip(("red", "green", "blue", "alpha"), rgb, strict=False)))


def font(size: int = 14, bold: bool = False) -> Element:
    """A font property's value, in the family that Phoebus brings with it."""
    style = "BOLD" if bold else "REGULAR"
    return element("font", {"family": "Liberation Sans", "style": style, "size": size})
