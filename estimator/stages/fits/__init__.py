"""The fits that feed the observer. They, the onset and the calibration share these symbols:

    x, F, b   field, forward wave and beam: complex [samples], scaled so that |x| = 1 on the flattop
    w, dw     half-bandwidth and detuning. `bandwidth` is w Ts, in radians a sample
    r         the residual of the cavity equation, in half-bandwidths; see `residual.py`
    load      Re(b / x) and any extra loss, in half-bandwidths
    p         the beam's phase against the field. `tan_phase` is tan(p)
    noise     the rms in each of I and Q of one sample of the coupler's residual, in units of x

Times are in samples. A block is `Windows.block` samples, and a step leads from one block's centre
to the next. A drift is a complex logarithm: nepers (real) and radians (imaginary).
"""
