# A 1.3 GHz superconducting cavity of FLASH at DESY, from a file of complex arrays:
#     llrfdiag analyze examples/flash.yaml flash-cavity-1.npz
cavities:
  FLASH:
    frequency_hz: 1.3e9
    half_bandwidth_hz: 217
    coupling_beta: 1e4
    sample_period_s: 1e-6
    repetition_hz: 10
    timing_s: {rf_on: 0, flattop: 501e-6, rf_off: 1301e-6}
    inputs:
      # The receivers turn phase the other way from the command.
      pickup: {complex: probe, conjugate: true}
      forward: {complex: vfor, conjugate: true}
      reflected: {complex: vref, conjugate: true}
      drive: {complex: dac}
    limits:
      detuning_hz: [100, 200]
