"""`allow_writes` by role, over both protocols."""

import pytest
from p4p.client.thread import RemoteError

from llrfdiag.config import load_config
from llrfdiag.config.access import Role
from llrfdiag.errors import UserError
from llrfdiag.ioc.pvs import CAVITY_PVS
from llrfdiag.ioc.transports.access import write_rule
from tests.pva.support import TIMEOUT_S, client, server_settings
from tests.station.rig import Pvs, write_config
from tests.support import Client, Refused, forked, free_port

HERE, OTHER = "127.0.0.1", "127.0.0.2"
OPERATED = {"FAULT:RESET", "CAPTURE", "PULSE:FREEZE", "PULSE:RESUME"}
OPERATED |= {"SERVICE", "SERVICE:TEXT", "SERVICE:HOURS"}


@pytest.mark.parametrize(
    ("allow_writes", "roles"),
    [
        (True, "operate calibrate"),
        ([HERE], "operate calibrate"),
        (False, ""),
        ({}, ""),
        ({"operate": [HERE]}, "operate"),
        ({"operate": True, "calibrate": [OTHER]}, "operate"),
        ({"operate": [OTHER], "calibrate": [HERE]}, "operate calibrate"),
        ({"calibrate": [OTHER]}, ""),
    ],
)
def test_the_roles_of_a_host(tmp_path, allow_writes, roles):
    rule = write_rule(load_config(write_config(tmp_path, allow_writes=allow_writes)).allow_writes)
    assert [role for role in Role if rule(HERE, role)] == roles.split()


@pytest.mark.parametrize(
    ("allow_writes", "said"),
    [
        ({"operator": [HERE]}, r":4: allow_writes.operator: unknown key; .* operate, calibrate"),
        ({"operate": "console1"}, r":4: allow_writes.operate: expected .*\[list\] of hosts"),
        ({"calibrate": None}, r":4: allow_writes.calibrate: has no value"),
    ],
)
def test_a_mistake_is_named(tmp_path, allow_writes, said):
    with pytest.raises(UserError, match=said):
        load_config(write_config(tmp_path, allow_writes=allow_writes))


def test_a_console_may_operate_and_not_calibrate(tmp_path):
    hosts, port, pva_port = {"operate": [HERE], "calibrate": [OTHER]}, free_port(), free_port()
    config = write_config(tmp_path, allow_writes=hosts, protocols=["ca", "pva"])
    options = {"sources": [free_port()], "env": server_settings(pva_port)}
    with (
        forked("run", config, "--port", port, **options),
        Client(port) as ca,
        client(pva_port) as pva,
    ):
        ioc = Pvs(ca, "T:CAV01:")
        assert {it for it, pv in CAVITY_PVS.items() if pv.role and ioc.writable(it)} == OPERATED
        assert ca.writable("T:LINAC:CAPTURE")
        for name in ("CAV01:CAL:START", "CAV01:REC_DRIFT.HIGH", "CAV01:DETUNING.ADEL", "RELOAD"):
            assert not ca.writable(f"T:{name}")
            with pytest.raises(Refused, match="NOWTACCESS"):
                ca.put(f"T:{name}", 1)
            with pytest.raises(RemoteError, match="this host may not calibrate"):
                pva.put(f"T:{name}", 1, timeout=TIMEOUT_S)
        ioc.put("FAULT:RESET", 1)
        pva.put("T:CAV01:SERVICE:TEXT", "Kabel 90° " * 10 + "ab", timeout=TIMEOUT_S)
        pva.put("T:CAV01:SERVICE", 1, timeout=TIMEOUT_S)
        assert ioc.get("SERVICE:TEXT") == "Kabel 90° " * 10 + "ab"
        assert ioc.get("SERVICE") == "Out of service"
