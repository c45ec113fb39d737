"""A campaign over random, flawed stations: `python -m benchmarks.stations`.

trial = make_trial(7)   # (config, calibration, test, truth) of station number 7
print(score(trial).verdict)
"""

from benchmarks.stations.designs import Design, draw_design
from benchmarks.stations.scoring import Score, Summary, score, summarize
from benchmarks.stations.trials import Trial, TrialTruth, make_trial

__all__ = [
    "Design",
    "Score",
    "Summary",
    "Trial",
    "TrialTruth",
    "draw_design",
    "make_trial",
    "score",
    "summarize",
]
