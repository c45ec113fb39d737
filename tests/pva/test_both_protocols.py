"""The running IOC gives the same over Channel Access and over PV Access."""

import sys

import numpy as np
import psutil
import pytest

from llrfdiag.cli import main
from llrfdiag.config import config_from_dict
from llrfdiag.ioc.pvs import CAVITY_PVS, IOC_PVS
from llrfdiag.ioc.pvs.records import cavity_records, make_record
from llrfdiag.ioc.records import AlarmStatus, StringTable, Text, elements
from tests.pva.support import TIMEOUT_S, client, server_settings, time_of
from tests.station.rig import IDENTITY, PAPER, Script, running_ioc, write_config
from tests.support import free_port, wait_for

RECORDS = [
    *cavity_records("T:", config_from_dict({"cavities": {"CAV01": PAPER}}).select()).values(),
    *(make_record("T:", pv) for pv in IOC_PVS.values()),
]
# A record has the fields of an output only once its station has made it writable.
for _record in RECORDS:
    if (_pv := CAVITY_PVS.get(_record.name.removeprefix("T:CAV01:"))) and _pv.role:
        _record.on_write = print
# Channel Access's name for each, and PV Access's.
LIMITS = {
    "lower_disp_limit": "display.limitLow",
    "upper_disp_limit": "display.limitHigh",
    "lower_ctrl_limit": "control.limitLow",
    "upper_ctrl_limit": "control.limitHigh",
    "lower_alarm_limit": "valueAlarm.lowAlarmLimit",
    "lower_warning_limit": "valueAlarm.lowWarningLimit",
    "upper_warning_limit": "valueAlarm.highWarningLimit",
    "upper_alarm_limit": "valueAlarm.highAlarmLimit",
}
TYPES = {
    elements.SHORT: "h",
    elements.FLOAT: "f",
    elements.CHAR: "B",
    elements.LONG: "i",
    elements.DOUBLE: "d",
}


def names():
    """Every record, and every field of one record of each kind and of one with limits."""
    carried = [record for record in RECORDS if not isinstance(record, StringTable)]
    examples = {(type(record), record.record_type): record for record in carried}
    limited = next(record for record in carried if record.name == "T:CAV01:DETUNING")
    fields = [f"{it.name}.{field}" for it in (limited, *examples.values()) for field in it.fields()]
    return [record.name for record in carried] + fields


def over_ca(ca, name, is_text):
    value, severity, status, time_ns = ca.read(name)
    seen = {"value": value, "alarm": (severity, AlarmStatus(status).name), "time": time_ns}
    reply = ca.request(name, 28)
    kind, metadata = reply.data_type - 28, reply.metadata
    if kind == elements.ENUM:
        seen["value"] = int(reply.data[0])
        seen["states"] = [state.decode() for state in metadata.enum_strings]
    elif kind != elements.STRING and not is_text:
        seen |= {key: getattr(metadata, key) for key in LIMITS}
        seen |= {"units": metadata.units.decode(), "type": TYPES[kind]}
        if kind == elements.CHAR:
            seen |= {key: ord(seen[key] or b"\0") for key in LIMITS}
        if kind in (elements.FLOAT, elements.DOUBLE):
            seen["precision"] = metadata.precision
    return seen | {"description": ca.get(name.partition(".")[0] + ".DESC")}


def over_pva(value, is_text):
    alarm = value["alarm.severity"], value["alarm.message"] or "NO_ALARM"
    seen = {"value": value.value, "alarm": alarm, "time": time_of(value)}
    if value.getID() == "epics:nt/NTEnum:1.0":
        # Channel Access has room for 16 states, and for 39 bytes of a string.
        seen |= {"value": value["value.index"], "states": value["value.choices"][:16]}
    elif isinstance(value.value, str):
        assert value.getID() == "epics:nt/NTScalar:1.0"
        seen["value"] = value.value if is_text else elements.cut(value.value, 39).decode()
    else:
        code = value.type()["value"]
        assert value.getID() == f"epics:nt/NTScalar{'Array' * (len(code) - 1)}:1.0"
        seen |= {key: value[field] for key, field in LIMITS.items()}
        seen |= {"units": value["display.units"], "type": code[-1]}
        if code[-1] in "fd":
            seen["precision"] = value["display.precision"]
        if value.value is None:
            seen["value"] = np.empty(0)
    return seen | {"description": elements.cut(value["display.description"], 39).decode()}


def differences(ca, port, wanted):
    """Those of the PVs that differ, each with what a new client of either protocol reads."""
    texts, found = {record.name for record in RECORDS if isinstance(record, Text)}, {}
    for start in range(0, len(wanted), 100):
        some = wanted[start : start + 100]
        with client(port) as pva:
            for name, value in zip(some, pva.get(some, timeout=TIMEOUT_S), strict=True):
                seen = over_ca(ca, name, name in texts), over_pva(value, name in texts)
                try:
                    np.testing.assert_equal(*seen)
                except AssertionError:
                    found[name] = seen
    return found


def test_every_pv_reads_the_same_over_both(tmp_path, monkeypatch):
    port = free_port()
    for name, value in server_settings(port).items():
        monkeypatch.setenv(name, value)
    config = write_config(tmp_path, defaults=IDENTITY, protocols=["ca", "pva"])
    with Script() as script, running_ioc(config, script.port) as (ioc, pvs), client(port) as pva:
        script.wait_watched(150)
        # While pulses come, monitors of both get the same updates.
        watched = ["T:CAV01:DETUNING", "T:CAV01:WF:PICKUP:AMP"]
        by_ca, by_pva = [pvs.client.monitor(name) for name in watched], [[], []]
        _monitors = [
            pva.monitor(name, updates.append, "record[queueSize=64]")
            for name, updates in zip(watched, by_pva, strict=True)
        ]
        wait_for(lambda: all(by_pva))
        script.station.inject(detuning_hz=9000)
        script.play_until(lambda: min(map(len, by_pva)) > 8 and by_pva[0][-1]["alarm.severity"])
        pvs.wait("STATE", "Stale")
        for ca_updates, pva_updates in zip(by_ca, by_pva, strict=True):
            wait_for(
                lambda a=ca_updates, b=pva_updates: a[-1].severity == b[-1].alarm.severity == 3
            )
            np.testing.assert_equal(
                [(each.value, each.alarm.severity, time_of(each)) for each in pva_updates[-8:]],
                [(each.value, each.severity, each.time_ns) for each in ca_updates[-8:]],
            )

        # An unwatched waveform is posted anew when its NORD is read, which moves its fields' time.
        for name in {name.partition(".")[0] for name in names() if name.endswith(".NORD")}:
            pvs.client.monitor(name)
        # A PV that is posted between the two reads is read again.
        different = differences(pvs.client, port, names())

        def settled():
            nonlocal different
            different = differences(pvs.client, port, list(different))
            return not different

        wait_for(settled, 60, lambda: f"the same over both: {different}")

        for record in RECORDS:
            if isinstance(record, StringTable):
                table = pva.get(record.name, timeout=TIMEOUT_S)
                assert table.getID() == "epics:nt/NTTable:1.0"
                assert table.labels == list(record.columns)
                assert "started" in table["value.kind"]
                assert not pvs.client.exists(record.name)
        pva.put("T:CAV01:DETUNING.HIGH", 1234, timeout=TIMEOUT_S)
        assert pvs.get("DETUNING.HIGH") == 1234
        assert ioc.stop() == 0
    assert "Traceback" not in ioc.stderr


def test_p4p_is_not_loaded_unless_it_is_asked_for(tmp_path):
    config = write_config(tmp_path, defaults=IDENTITY)
    with Script() as script, running_ioc(config, script.port) as (ioc, _):
        script.wait_watched(150)
        loaded = " ".join(each.path for each in psutil.Process(ioc.pid).memory_maps())
    assert "libca" in loaded
    assert "_p4p." not in loaded


@pytest.mark.parametrize("command", ["run", "check"])
@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"protocols": ["ca", "pva"]}, "pva under protocols"),
        ({"defaults": {"sample_period_s": {"pv": "pva://DT"}}}, "the input pva://DT"),
    ],
)
def test_without_the_extra_it_says_what_to_install(
    tmp_path, monkeypatch, capsys, command, keys, cause
):
    monkeypatch.setitem(sys.modules, "p4p", None)
    assert main([command, str(write_config(tmp_path, **keys))]) == 2
    said = capsys.readouterr().err
    assert f"{cause} needs PV Access" in said
    assert "is not installed. Install the extra llrfdiag[pva]" in said
