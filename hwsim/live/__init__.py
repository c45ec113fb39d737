"""The simulator IOC: stations and replays, served over Channel Access."""
