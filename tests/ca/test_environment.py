"""Mistakes in the server's variables. tests/network shows what the right values do."""

import pytest

from llrfdiag.errors import UserError
from llrfdiag.ioc.transports.ca import environment


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("EPICS_CAS_SERVER_PORT", "50 64", "not a port number"),
        ("EPICS_CA_SERVER_PORT", "65536", "not a port number"),
        ("EPICS_CAS_INTF_ADDR_LIST", "0.0.0.0 127.0.0.1", "one or the other"),
        ("EPICS_CAS_INTF_ADDR_LIST", "127.0.0.1:http", "holds no address"),
    ],
)
def test_what_would_serve_in_the_wrong_place_is_an_error(monkeypatch, name, text, words):
    monkeypatch.setenv(name, text)
    with pytest.raises(UserError, match=f"{name}.*{words}"):
        environment.site_port(), environment.interfaces()


def test_a_mistake_about_beacons_gives_a_warning_and_the_default(monkeypatch, caplog):
    wrong = {"PERIOD": "nan", "PORT": "0", "ADDR_LIST": ":1 127.0.0.2:x localhost 127.0.0.3:7"}
    for name, text in wrong.items():
        monkeypatch.setenv(f"EPICS_CAS_BEACON_{name}", text)
    assert environment.beacons(["127.0.0.1"])[:2] == ([("127.0.0.1", 5065), ("127.0.0.3", 7)], 15)
    assert all(f"EPICS_CAS_BEACON_{name}" in caplog.text for name in wrong)
