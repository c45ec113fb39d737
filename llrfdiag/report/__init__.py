"""The maintenance report. docs/how-to/weekly-report.md describes the page.

`station.py` reduces each history to a `Station` of a fixed size, `drifts.py`, `incidents.py` and
`common.py` say what needs doing, `ranking.py` puts that in order, and `page.py` makes the page.
"""
