"""What can be said only of many stations together, with no EPICS and no I/O."""
