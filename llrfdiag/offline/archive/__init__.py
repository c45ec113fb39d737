"""Pulses from an Archiver Appliance: each PV's samples are streamed, merged and matched."""
