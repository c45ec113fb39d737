"""Tests against a running Archiver Appliance: see targets.mk."""
