"""At which station a pattern of moves of the beam's phase begins.

A station upstream is not the first if it has moved no more than the others there have wandered, or
if many steady stations follow it.
"""

import math

import numpy as np

from llrfdiag.estimator.linac.moves import Mask
from llrfdiag.estimator.model import FloatArray

# The chance that a station before the first has moved by a cause of its own, and that one after it
# follows the beam.
_OWN_CAUSE, _FOLLOWS = 0.02, 0.5
# The rms of wander that was not learned is one of these shares of the drift. Much more would
# explain a drift of the whole linac away.
_WANDER_SHARES = np.append(0.0, np.geomspace(1 / 48, 1 / 3, 9))


def moved_with(station: int, sizes: FloatArray, sigmas: FloatArray, least: FloatArray) -> Mask:
    """The stations of the drift that `station` shows, from the likeliest first k and wander s:

        L(k, s) = prod[i < k] ((1 - e) w[i] + e d)  2 d^2 x[k]  prod[i > k] ((1 - f) w[i] + f d)

    `sizes` x, their learned `sigmas` and the `least` that counts are [stations], in degrees. A size
    that is NaN says nothing. w is the half-normal density of x, with the variance sigma^2 + s^2. A
    real move has the density d = 1 / max x, and that of the first station is more likely large.
    e is `_OWN_CAUSE`, and f is `_FOLLOWS`. Only the stations before k show s: after k it is 0.
    """
    known = np.isfinite(sizes + sigmas)
    real = 1 / sizes[known].max()
    widths = np.hypot(sigmas, _WANDER_SHARES[:, None] * sizes[station])
    wander = math.sqrt(2 / math.pi) * np.exp(-((sizes / widths) ** 2) / 2) / widths
    upstream, downstream = (
        np.log(np.where(known, (1 - chance) * density + chance * real, 1.0))
        for chance, density in ((_OWN_CAUSE, wander), (_FOLLOWS, wander[:1]))
    )
    enough = known & (sizes >= least)
    enough[station] = True
    firsts = np.flatnonzero(enough[: station + 1])
    before = np.cumsum(upstream, axis=1) - upstream
    after = downstream.sum(axis=1, keepdims=True) - np.cumsum(downstream, axis=1)
    likelihood = (before + after)[:, firsts] + np.log(sizes[firsts])
    share, at = np.unravel_index(likelihood.argmax(), likelihood.shape)
    first = int(firsts[at])
    # A small move is part of the drift if enough of the other stations plainly follow it.
    odds = wander[share] / real
    plain = np.count_nonzero((enough & (odds < _OWN_CAUSE))[first + 1 :])
    following = max(_OWN_CAUSE, plain / (np.count_nonzero(known[first + 1 :]) + 1))
    stations: Mask = enough & ((1 - following) * odds < following)
    stations[:first], stations[[first, station]] = False, True
    return stations
