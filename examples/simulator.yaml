# The four cavities of the simulator. In two terminals:
#     llrfdiag sim --linac examples/simulator.yaml
#     EPICS_CA_ADDR_LIST=127.0.0.1:5066 EPICS_CA_AUTO_ADDR_LIST=NO \
#         EPICS_CAS_INTF_ADDR_LIST=127.0.0.1 llrfdiag run examples/simulator.yaml
# Every key is described in docs/reference/configuration.md.
prefix: "LLRF:"               # PVs are LLRF:CAV01:DETUNING and so on
state_dir: state              # what the IOC stores goes into this folder, beside this file
publish_hz: 10                # updates of the value PVs in a second

defaults:                     # what the cavities have in common
  frequency_hz: 805e6
  loaded_q: 1.61e4
  coupling_beta: 1.3
  sample_period_s: 1e-6
  repetition_hz: 120
  timing_s: {rf_on: 0, flattop: 325e-6, rf_off: 950e-6, beam_on: 350e-6, beam_off: 950e-6}
  calibration: auto           # the IOC calibrates itself once and keeps the result
  inputs:                     # {name} stands for each cavity's name
    packed: "SIM:{name}:PACKED"
    channels: [pickup, forward, reflected, drive]
    # The simulator also serves each channel apart, as most hardware does:
    #   pickup: {i: "SIM:{name}:PICKUP:I", q: "SIM:{name}:PICKUP:Q"}
    # Optional. It tells a drift of the local oscillator from one of the forward chain.
    reference: {i: "SIM:{name}:REFERENCE:I", q: "SIM:{name}:REFERENCE:Q"}
  limits:                     # [minor, major]
    detuning_hz: [2500, 5000]
    phase_drift_deg: [1, 3]
    distortion_percent: [1, 3]
    beam_phase_deg: [5, 10]   # without this key, the beam's phase raises no alarm

cavities:                     # in the beam's order
  CAV01: {}
  CAV02: {}
  CAV03: {}
  CAV04: {}

linac:                        # optional
  trip_pv: "SIM:LINAC:TRIP"   # saves a post-mortem when it turns non-zero
  groups:                     # what can move several stations together
    water: {shares: cooling, cavities: [CAV01, CAV02, CAV03]}
    east: {shares: rack, cavities: [CAV02, CAV03, CAV04]}
