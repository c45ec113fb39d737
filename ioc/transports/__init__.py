"""The servers that carry the records, over Channel Access and PV Access."""
