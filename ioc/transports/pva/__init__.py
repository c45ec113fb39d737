"""Serving records over PV Access, through p4p. Nothing imports this without the key."""
