"""Pulses from text tables, as scripts, scopes and spreadsheets write them."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from llrfdiag.config import Inputs
from llrfdiag.errors import UserError
from tests.formats.test_arrays import ROWS, read

HEADER = "pi,pq,fi,fq,ri,rq\n"
BODY = "0,0,0,0,0,0\n1.5,-2.25,3e-2,4,5,6\n7.5,8,9,10,11,-12.125\n"
CLEAN = HEADER + BODY
PULSE = [[0, 1.5 - 2.25j, 7.5 + 8j], [0, 0.03 + 4j, 9 + 10j], [0, 5 + 6j, 11 - 12.125j]]
BY_HEADER = Inputs(**{name: {"i": f"{name[0]}i", "q": f"{name[0]}q"} for name in ROWS})
BY_NUMBER = Inputs(**{name: {"i": 2 * n, "q": 2 * n + 1} for n, name in enumerate(ROWS)})


def table(folder, content, inputs=BY_HEADER):
    path = folder / "a.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read(path, inputs)


def quoted(text, decimal):
    lines = (line.replace(",", '"|"').replace(".", decimal) for line in text.splitlines())
    return "".join(f'"{line}"\n'.replace("|", ",") for line in lines)


VARIANTS = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "bars": CLEAN.replace(",", " | "),
    "comma and space": CLEAN.replace(",", ", "),
    "aligned": CLEAN.replace(",", "   "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": CLEAN.replace(",", " ").replace(".", ","),
    "decimal commas in quotes": quoted(CLEAN, ","),
    "Excel's Unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "titles": ("Run 12, 2°C\nsamples,3\n\n" + CLEAN).encode("cp1252"),
    "units": HEADER + "V,V,V,V,V,V\n" + BODY,
    "header as a comment": "# " + HEADER + BODY.replace(",", " "),
    "comments": "% 1,2,3,4,5,6\n" + CLEAN.replace(",6\n", ",6 # beam\n# 1,2,3,4,5,6\n"),
    "empty rows and cells": CLEAN.replace("\n", ",,\n,,,,,,,\n\n"),
    "notes in some rows": CLEAN.replace("\n", ",\n").replace(",\n", ",beam\n", 2),
    "footer": CLEAN + "End of data\n",
    "capitals": CLEAN.upper(),
    "other spellings": CLEAN.replace("3e", "3D").replace("-", "\N{MINUS SIGN}"),
}


@pytest.mark.parametrize("inputs", [BY_HEADER, BY_NUMBER], ids=["header", "number"])
@pytest.mark.parametrize("variant", VARIANTS)
def test_a_variant_gives_the_same_pulse(tmp_path, variant, inputs):
    assert_array_equal(table(tmp_path, VARIANTS[variant], inputs), [PULSE])


@pytest.mark.parametrize("header", ["", "0,1,2,3,4,5\n"])
def test_a_table_without_names(tmp_path, header):
    assert_array_equal(table(tmp_path, header + BODY, BY_NUMBER), [PULSE])


def test_an_empty_column_between_tabs_is_counted(tmp_path):
    text = "".join(f"0,,{line}\n" for line in BODY.splitlines()).replace(",", "\t")
    inputs = Inputs(**{name: {"i": 2 * n + 2, "q": 2 * n + 3} for n, name in enumerate(ROWS)})
    assert_array_equal(table(tmp_path, text, inputs), [PULSE])


def test_a_pulse_column_parts_the_pulses(tmp_path):
    rows = [f"12:00:0{n},{n},{line}\n" for n in (7, 8) for line in BODY.splitlines()]
    assert_array_equal(table(tmp_path, f"time,Pulse,{HEADER}{''.join(rows)}"), [PULSE, PULSE])


def test_complex_cells_in_the_standard_form(tmp_path):
    text = "pickup,forward,reflected\n1+2i,(3-4j),5\n6,7,0-8.5i\n"
    assert_array_equal(table(tmp_path, text, None), [[[1 + 2j, 6], [3 - 4j, 7], [5, -8.5j]]])


@pytest.mark.parametrize("blank", ["", "NaN", "#N/A"])
def test_a_missing_value_keeps_its_row(tmp_path, blank):
    pickup = table(tmp_path, CLEAN.replace("\n1.5,", f"\n{blank},"))[0, 0]
    assert np.isnan(pickup).tolist() == [False, True, False]


_REFUSED = {
    r"a\.csv:3: 'x' in column fq is not a number": CLEAN.replace(",4,", ",x,"),
    r"a\.csv:2: 'O' in column pi": CLEAN.replace("\n0,", "\nO,"),
    r"a\.csv:5: 2 cells, but other rows have 6": CLEAN + "1,2",
    r"a\.csv:5: text among the rows": CLEAN + CLEAN,
    "header has 2 columns 'pi'": CLEAN.replace("rq", "pi"),
    r"has no 'rq' \(did you mean 'r_q'": CLEAN.replace("rq", "r_q"),
    "decimal commas need another separator": HEADER + ("1,5," * 6 + "\n") * 3,
    "may mark decimals or thousands": HEADER + "1.234;5;6;7;8;9\n" * 3,
    "without thousands separators": HEADER + "1.234,5;5;6;7;8;9\n" * 3,
    "one decimal mark": HEADER + "1.234;0,5;6;7;8;9\n" * 3,
    "no row of numbers": HEADER,
    "limit of 100000 characters": "1," * 60_000,
}


@pytest.mark.parametrize("cause", _REFUSED)
def test_an_ambiguous_table_is_refused_with_the_cause(tmp_path, cause):
    with pytest.raises(UserError, match=cause):
        table(tmp_path, _REFUSED[cause])
