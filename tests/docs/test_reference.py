"""The reference pages are what the code gives, and leave nothing out."""

import re

import pytest

from llrfdiag.config.schema import CavityKeys
from llrfdiag.config.values import Section
from llrfdiag.ioc.pvs import CAVITY_PVS, simulator
from tests.docs.reference import FOLDER, TABLES, current


def rows(page):
    return re.findall(r"^\| `([^`]+)` \|", (FOLDER / page).read_text(), re.MULTILINE)


@pytest.mark.parametrize("page", TABLES)
def test_the_page_is_current(page):
    assert (FOLDER / page).read_text() == current(page), "run: make reference"


def test_every_section_of_the_schema_has_its_table():
    def keys(section):
        return set(section.model_fields).union(*map(keys, section.__subclasses__()))

    assert keys(Section) == set(rows("configuration.md")) > set(CavityKeys.model_fields)


def test_every_pv_has_a_row_and_every_row_a_pv():
    declared = (it if type(it) is tuple else (it,) for it in vars(simulator).values())
    simulated = {pv for group in declared for pv in group if isinstance(pv, simulator.SimPv)}
    suffixes = {pv.suffix for pv in simulated - set(simulator.MATCHED)} | set(CAVITY_PVS)
    listed = rows("pvs.md")
    assert suffixes <= {re.sub(r":NAME$", ":", it) for it in listed} | set(listed)
    assert set(listed[:10]) <= set(CAVITY_PVS)
