"""Tests with the real Phoebus and the archiver's client library: make test-phoebus."""
