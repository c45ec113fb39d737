"""The longest texts fit their places in the real Phoebus. No IOC runs."""

from xml.etree import ElementTree

import pytest

from llrfdiag.cli import main
from llrfdiag.estimator.quantities import ALARMED
from llrfdiag.ioc.pvs import CAVITY_PVS
from tests.opi.sites import write_config
from tests.phoebus.desktop import PICTURES, desktop
from tests.support import free_port

pytestmark = [pytest.mark.phoebus, pytest.mark.timeout(600)]

LEADS = [f"Undecided: {it.in_words(-179.123, 12.345)}" for it in ALARMED]
WHO = "'control-room' at 192.168.100.200"


def filling(suffix, share=1):
    """A text that takes that share of the PV's room."""
    return " ".join(LEADS * 9)[: int(share * (CAVITY_PVS[suffix].length - 1))].strip()


SERVICE = {
    "SERVICE:UNTIL": "Out of service until 2028-08-28 08:08:08 UTC",
    "SERVICE:WHO": WHO,
}
# By screen, the text of each PV.
LONGEST = {
    "calibrate": {it: filling(it) for it in ("CAL:CONFIRM", "CAL:TEXT", "CAL:CHECK", "CAL:ZEROED")},
    "repair": SERVICE
    | {it: filling(it) for it in ("CAL:TEXT", "CAL:ZEROED", "SERVICE:TEXT")}
    | {"CAL:ACCEPT:FORWARD:CONFIRM": filling("CAL:ACCEPT:FORWARD:CONFIRM", 0.8)},
    "overview": {f"CAV01:{suffix}": text for suffix, text in SERVICE.items()}
    | {"CAV01:SERVICE:TEXT": filling("SERVICE:TEXT", 0.5)}
    | {f"CAV{index:02}:LEAD:TEXT": text for index, text in enumerate(LEADS, 2)},
}


def fix_texts(screen, texts):
    """Rewrite a screen with these texts in place of their PVs, and no other widget that has one."""
    tree = ElementTree.parse(screen)
    for widget in tree.findall("widget"):
        name = widget.findtext("pv_name", "")
        given = [text for suffix, text in texts.items() if f"{suffix}`" in name]
        if given and widget.get("type") == "textupdate":
            widget.find("pv_name").text = f'="{given[0]}"'
        elif name or widget.find("traces") is not None:
            tree.getroot().remove(widget)
    tree.write(screen)


def test_with_48_cavities(phoebus_jars, tmp_path):
    screens = tmp_path / "screens"
    assert main(["export", str(write_config(tmp_path, 48)), str(screens)]) == 0
    for name, texts in LONGEST.items():
        fix_texts(screens / f"{name}.bob", texts)
    clipped = []
    with desktop(phoebus_jars, tmp_path, screens, [free_port()], "calibrate.bob") as phoebus:
        for name, texts in LONGEST.items():
            phoebus.open(screens / f"{name}.bob")
            phoebus.see(lambda seen, texts=texts: set(texts.values()) <= set(seen["text"]))
            phoebus.do("picture", PICTURES / f"{name}-longest.png")
            drawn_short = phoebus.ask("look")["clipped"]
            clipped += [(name, suffix) for suffix, text in texts.items() if text in drawn_short]
    assert clipped == []
