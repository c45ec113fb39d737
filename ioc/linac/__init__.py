"""The linac's part of the IOC: a client of the stations, and a server of its own PVs."""
