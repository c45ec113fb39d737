# The simulator's superconducting cavity. In two terminals:
#     llrfdiag sim --superconducting
#     EPICS_CA_ADDR_LIST=127.0.0.1:5066 EPICS_CA_AUTO_ADDR_LIST=NO \
#         EPICS_CAS_INTF_ADDR_LIST=127.0.0.1 llrfdiag run examples/superconducting.yaml
# Every key is described in docs/reference/configuration.md.
prefix: "LLRF:"
state_dir: state/superconducting   # apart from the calibrations of simulator.yaml

cavities:
  CAV01:
    frequency_hz: 1.3e9
    loaded_q: 3e6                  # a half-bandwidth of 217 Hz
    coupling_beta: 3e3
    sample_period_s: 1e-6
    repetition_hz: 10
    # The record starts 20 us before the RF.
    timing_s: {rf_on: 20e-6, flattop: 520e-6, rf_off: 1320e-6, beam_on: 540e-6, beam_off: 1320e-6}
    inputs:
      packed: "SIM:{name}:PACKED"
      channels: [pickup, forward, reflected, drive]
    limits:                        # [minor, major]
      detuning_hz: [40, 80]        # of the flattop mean; Lorentz detuning sweeps far wider
