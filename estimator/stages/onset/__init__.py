"""When in a pulse the cavity began to lose more, and how fast.

The symbols are those of `fits/`. Times are in samples, and loads and losses in half-bandwidths.
A hypothesis is a profile of the loss, beside a beam. Its cost is its chi-square, plus a penalty for
each parameter. An edge of the beam is expected at its gate and at RF off, and costs more elsewhere.
"""
