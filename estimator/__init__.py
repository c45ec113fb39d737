"""Physics and numerics: model, observer, calibration and localization. No EPICS, no I/O."""
