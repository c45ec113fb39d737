"""Records: values with their alarm, time and fields. Stations post, and servers send."""

from llrfdiag.ioc.records.alarm import AlarmStatus, Limits, Severity
from llrfdiag.ioc.records.arrays import StringTable, Text, Waveform
from llrfdiag.ioc.records.button import Button
from llrfdiag.ioc.records.record import Completion, Record
from llrfdiag.ioc.records.scalars import Analog, Binary, Enum, Integer, String

__all__ = [
    "AlarmStatus",
    "Analog",
    "Binary",
    "Button",
    "Completion",
    "Enum",
    "Integer",
    "Limits",
    "Record",
    "Severity",
    "String",
    "StringTable",
    "Text",
    "Waveform",
]
