"""The paper's Monte Carlo study (Baker et al., LA-UR-26-22463, section V).

Each seeded realization of the 1 ms pulse is played through three observers. Each closes the paper's
law from the first sample, around the simulator's plant with no imperfections. All three are the one
step of `estimator/observer/equations.py` with other gains, and start each pulse from rest. The
paper's weights make the feedback gain about 1e-4, so the feedforward does the regulating.

standard  Field and lumped disturbance. It has no detuning or drift, and is scored as estimating 0.
proposed  The paper's, with only the three corrections without which it does not converge.
shipped   Detuning and drifts are what the IOC's analysis finds, told nothing of the beam. That
          needs the whole pulse, so the loop runs the shipped step, given the nominal beam.

The claims depend on a small disturbance. The proposed observer's disturbance gain of 1e-4 hardly
acts within a pulse, and any observer must read the quadrature part as detuning.
"""
