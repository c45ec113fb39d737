"""The paper's Monte Carlo study (Baker et al., LA-UR-26-22463, section V)."""
