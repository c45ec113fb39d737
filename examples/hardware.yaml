# A starting point for real stations. Put in your own numbers and PVs, then:
#     llrfdiag check examples/hardware.yaml
#     llrfdiag run examples/hardware.yaml
# Every key is described in docs/reference/configuration.md.
prefix: "LLRF:"
state_dir: state
publish_hz: 10
allow_writes: [localhost]     # the hosts that may edit limits, calibrate and reset

captures:
  pulses_before: 32
  pulses_after: 8
  max_disk_mb: 500

defaults:
  frequency_hz: 805e6
  loaded_q: 1.61e4            # nominal; the calibration measures the real one
  coupling_beta: 1.3
  sample_period_s: 1e-6
  repetition_hz: 120
  # From sample 0, so these include 20 us of samples from before the trigger.
  timing_s: {rf_on: 20e-6, flattop: 345e-6, rf_off: 970e-6, beam_on: 370e-6, beam_off: 970e-6}
  # Records that are stamped one by one belong to a pulse if they are this close.
  match: {by: timestamp, tolerance_s: 2e-3}
  inputs:
    pickup: {i: "RF:{name}:CAV:I", q: "RF:{name}:CAV:Q"}
    forward: {i: "RF:{name}:FWD:I", q: "RF:{name}:FWD:Q"}
    reflected: {i: "RF:{name}:REFL:I", q: "RF:{name}:REFL:Q"}
    drive: {i: "RF:{name}:DAC:I", q: "RF:{name}:DAC:Q"}
    # Optional, like drive. It tells a drift of the local oscillator from one of the forward chain.
    reference: {i: "RF:{name}:REF:I", q: "RF:{name}:REF:Q"}

cavities:
  L1A: {}

  # A cavity's keys are laid over the defaults one by one.
  L1B:
    loaded_q: 1.75e4
    inputs:
      forward: {delay_samples: 1.5}     # its cable is shorter than the pickup's
    limits:
      phase_drift_deg: [0.5, 2]

  # Other electronics: no command or reference, and a pulse ID in the timestamps.
  L2A:
    inputs:
      pickup: {amplitude: "RF:L2A:CAV:AMP", phase_deg: "RF:L2A:CAV:PHA"}
      forward: {amplitude: "RF:L2A:FWD:AMP", phase_deg: "RF:L2A:FWD:PHA"}
      reflected: {interleaved: "RF:L2A:REFL:IQ", scale: 3.05e-5, conjugate: true}
      drive: null
      reference: null
    open_loop_s: [20e-6, 70e-6]         # feedback is off here, so forward drift can still be seen
    match: {by: pulse_id, mask: 0x1FFFF}
