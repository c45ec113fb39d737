"""Configurations to export. Run as a module, it rewrites the committed files under opi/."""

import re
from xml.etree import ElementTree

import yaml

from llrfdiag.config import load_config
from llrfdiag.ioc.sharding import whole
from llrfdiag.opi.export import phoebus_files, write
from llrfdiag.opi.site import Site
from tests.support.processes import ROOT

COMMITTED = ROOT / "opi"
DEMO = ROOT / "hwsim" / "demo" / "demo.yaml"
# Legal in a PV name, and special in XML, URLs, macros or formulas.
AWKWARD_PREFIX = "SR{RF}<A+B>[1];:"
BEAM_LIMITS = {"beam_phase_deg": [2, 5]}
FOUR_CHANNELS = {
    "packed": "SIM:{name}:PACKED",
    "channels": ["pickup", "forward", "reflected", "drive"],
}
FIVE_CHANNELS = FOUR_CHANNELS | {
    "reference": {part: f"SIM:{{name}}:REFERENCE:{part.upper()}" for part in "iq"}
}


def demo_files():
    config = load_config(DEMO)
    return phoebus_files(Site(config, [whole(list(config.cavities))]))


def write_config(folder, cavities=4, prefix="LLRF:", linac=None, **defaults):
    """The demo's configuration, with a number, list or section of cavities and other defaults."""
    if isinstance(cavities, int):
        cavities = [f"CAV{index + 1:02}" for index in range(cavities)]
    if not isinstance(cavities, dict):
        cavities = {name: {} for name in cavities}
    config = yaml.safe_load(DEMO.read_text())
    # Its groups name the demo's cavities, and most sites have no limit on the beam's phase.
    config.pop("linac", None)
    config["defaults"].pop("limits", None)
    config.update(prefix=prefix, cavities=cavities)
    config.update({} if linac is None else {"linac": linac})
    config["defaults"].update(defaults)
    path = folder / "config.yaml"
    path.write_text(yaml.safe_dump(config, sort_keys=False))
    return path


def pvs_of(screen, **macros):
    """Every PV that a screen names, formulas' inputs included, under its default macros."""
    root = ElementTree.parse(screen).getroot()
    defaults = {macro.tag: macro.text[:-1].partition("=")[2] for macro in root.find("macros")}
    names = set()
    for node in root.iter():
        if node.tag in ("pv_name", "x_pv", "y_pv") and node.text not in (None, "$(pv_name)"):
            text = re.sub(r"\$\((\w+)\)", lambda found: (defaults | macros)[found[1]], node.text)
            names.update(re.findall("`(.*?)`", text) if text[0] == "=" else [text])
    return names


if __name__ == "__main__":
    write(COMMITTED, demo_files(), force=True)
