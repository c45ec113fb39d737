prefix: "LLRF:"
state_dir: state
linac:
  trip_pv: "SIM:LINAC:TRIP"
  groups:
    water: {shares: cooling, cavities: [CAV01, CAV02, CAV03]}
    east: {shares: rack, cavities: [CAV02, CAV03, CAV04]}
defaults:
  frequency_hz: 805e6
  loaded_q: 1.61e4
  coupling_beta: 1.3
  sample_period_s: 1e-6
  repetition_hz: 120
  timing_s: {rf_on: 0, flattop: 325e-6, rf_off: 950e-6, beam_on: 350e-6, beam_off: 950e-6}
  inputs:
    packed: "SIM:{name}:PACKED"
    channels: [pickup, forward, reflected, drive]
    reference: {i: "SIM:{name}:REFERENCE:I", q: "SIM:{name}:REFERENCE:Q"}
  context: {gallery: "SIM:LINAC:GALLERY"}
  limits:
    beam_phase_deg: [5, 10]
cavities:
  CAV01: {}
  CAV02: {}
  CAV03: {}
  CAV04: {}
