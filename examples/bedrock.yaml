# One pulse of a superconducting cavity, recorded by LCLS-II electronics as a bare text table:
#     llrfdiag analyze examples/bedrock.yaml bedrock-pulse.dat
# No command was recorded, so forward drift is unknown.
cavities:
  BEDROCK:
    half_bandwidth_hz: 16
    coupling_beta: 1e3        # not recorded; any strong overcoupling gives the same result
    sample_period_s: 178.5e-6
    # Samples 3, 100 and 243.
    timing_s: {rf_on: 0.5355e-3, flattop: 17.85e-3, rf_off: 43.376e-3}
    inputs:                   # column numbers, from 0
      forward: {i: 2, q: 3}
      reflected: {i: 4, q: 5}
      pickup: {i: 6, q: 7}
    limits:
      detuning_hz: [20, 40]
