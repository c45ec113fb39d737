# A normal-conducting RF gun, from a MATLAB file of amplitudes and phases:
#     llrfdiag analyze examples/gun.yaml gun.mat
# No command was recorded, so forward drift is unknown. Loaded Q would need frequency_hz.
cavities:
  GUN:
    half_bandwidth_hz: 350e3
    coupling_beta: 2.02
    sample_period_s: 4.0016e-9
    # Samples 676, 780 and 911. The field is still rising at RF off, so "flattop" only
    # marks where the means begin.
    timing_s: {rf_on: 2.705e-6, flattop: 3.121e-6, rf_off: 3.645e-6}
    inputs:
      pickup: {amplitude: vc_amp, phase_deg: vc_pha}
      forward: {amplitude: vf_amp, phase_deg: vf_pha, delay_samples: 5}
      reflected: {amplitude: vr_amp, phase_deg: vr_pha, delay_samples: 1}
