"""Which of a station's context PVs each value follows, when they may resemble each other."""

from collections.abc import Collection, Mapping

import numpy as np

from llrfdiag.estimator.context_link.pair import Link, Pairs
from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.reasons import Code

OTHER_CONTEXT = Code("link_other_context", "it adds nothing to {names}")


def find_links(
    values: Mapping[str, FloatArray], contexts: Mapping[str, FloatArray], step_s: float
) -> dict[str, dict[str, Link]]:
    """For each value of a station, its link to each of the station's context PVs.

    All series are means on one grid of `step_s` seconds, with NaN in their gaps. The model is

        value = sum of coefficient * low-pass(PV, lag) + ramp + steps + cycles + wander.

    The value may have daily and weekly cycles of its own, so only what a PV does besides these
    counts. One call for all of a station's values is much faster than one for each.
    """
    shapes = {np.shape(series) for series in (*values.values(), *contexts.values())}
    if len(shapes) > 1 or any(len(shape) != 1 for shape in shapes):
        raise ValueError(f"the series must be on one grid, but have the shapes {sorted(shapes)}")
    if not step_s > 0:
        raise ValueError(f"the grid's step must be above 0 s, not {step_s}")
    pairs = Pairs(contexts, step_s)
    return {key: _links(pairs, np.asarray(value, float), contexts) for key, value in values.items()}


def _links(pairs: Pairs, value: FloatArray, names: Collection[str]) -> dict[str, Link]:
    """Take the most significant PV, and then each that adds to those taken."""
    alone = {name: pairs.trial(value, name) for name in names}
    trials, taken = dict(alone), dict[str, Link]()

    def others(name: str) -> list[Link]:
        return [link for other, link in taken.items() if other != name]

    while linked := [name for name in trials if trials[name].link.linked]:
        best = max(linked, key=lambda name: trials[name].significance)
        taken[best] = trials.pop(best).link
        trials = {name: pairs.trial(value, name, taken.values()) for name in trials}
    # The first were fitted without the later ones, which changes their lags and coefficients.
    for name in 2 * [*taken] if len(taken) > 1 else ():
        if name in taken:
            trial = pairs.trial(value, name, others(name))
            taken[name] = trial.link
            if not trial.link.linked:
                trials[name] = trial
                del taken[name]
    links = {name: trial.link for name, trial in trials.items()}
    rivals = {name: alone[name].link for name in trials if alone[name].link.linked}
    links |= dict.fromkeys(rivals, Link(OTHER_CONTEXT(names=" and ".join(taken))))
    for name, link in _with_shares(value, taken).items():
        beside = {rival: [*others(name), it] for rival, it in rivals.items()}
        alike = [it for it in rivals if not pairs.trial(value, name, beside[it]).link.linked]
        links[name] = link._replace(alike=tuple(alike))
    return {name: links[name] for name in names}


def _with_shares(value: FloatArray, links: Mapping[str, Link]) -> dict[str, Link]:
    """The parts' variances are the shares of their sum, which holds also if parts cancel."""
    if not links:
        return {}
    parts = np.array([link.explained for link in links.values()])
    left = value - parts.sum(axis=0)
    known = np.isfinite(left)
    left_rms, variances = float(left[known].std()), parts[:, known].var(axis=1)
    shares = variances / variances.sum() / (1 + left_rms**2 / parts[:, known].sum(axis=0).var())
    return {
        name: link._replace(share=float(share), left_rms=left_rms)
        for (name, link), share in zip(links.items(), shares, strict=True)
    }
