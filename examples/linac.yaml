# A linac of eight simulated stations, with what they share. In two terminals:
#     llrfdiag sim --linac examples/linac.yaml --rate 20 --imperfect
#     EPICS_CA_ADDR_LIST=127.0.0.1:5066 EPICS_CA_AUTO_ADDR_LIST=NO \
#         EPICS_CAS_INTF_ADDR_LIST=127.0.0.1 llrfdiag run examples/linac.yaml
# docs/how-to/use-the-simulator.md says how to play a cascade, a shared cause and a step of the beam's phase.
# Every key is described in docs/reference/configuration.md.
prefix: "LLRF:"
state_dir: state/linac            # apart from the calibrations of simulator.yaml

linac:
  trip_pv: "SIM:LINAC:TRIP"       # saves a post-mortem when it turns non-zero
  groups:                         # a cavity may be in several groups, or in none
    line_a: {shares: reference, cavities: [DTL1, DTL2, DTL3, DTL4]}
    line_b: {shares: reference, cavities: [CCL1, CCL2, CCL3, CCL4]}
    water: {shares: cooling, cavities: [DTL3, DTL4, CCL1, CCL2, CCL3, CCL4]}
    mod1: {shares: modulator, cavities: [DTL1, DTL2, DTL3]}
    rack7: {shares: rack, cavities: [DTL4, CCL1, CCL2]}

defaults:
  frequency_hz: 805e6
  loaded_q: 1.61e4
  coupling_beta: 1.3
  sample_period_s: 1e-6
  repetition_hz: 20
  timing_s: {rf_on: 0, flattop: 325e-6, rf_off: 950e-6, beam_on: 350e-6, beam_off: 950e-6}
  inputs:
    packed: "SIM:{name}:PACKED"
    channels: [pickup, forward, reflected, drive]
    reference: {i: "SIM:{name}:REFERENCE:I", q: "SIM:{name}:REFERENCE:Q"}
  limits:
    beam_phase_deg: [2, 5]        # without this key, the beam's phase raises no alarm

cavities:                         # in the beam's order
  DTL1: {}
  DTL2: {}
  DTL3: {}
  DTL4: {}
  CCL1: {}
  CCL2: {}
  CCL3: {}
  CCL4: {}
