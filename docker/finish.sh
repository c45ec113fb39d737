#!/bin/sh
# The last step of the image's build stage: add what is not in the wheel, and drop what never runs.
set -eu
prefix=/opt/llrfdiag

install -D -m 644 -t $prefix/share examples/simulator.yaml docker/precompile.py
install -m 755 docker/pulses-advance $prefix/bin/

# setuptools stays, because epicscorelibs imports it to find its libca.
pip uninstall --quiet --yes pip
cd $prefix/lib/python3*/site-packages
rm -rf numba/tests numba/cuda/tests matplotlib/mpl-data/sample_data
find h5py matplotlib mpl_toolkits scipy -type d -name tests -prune -exec rm -rf {} +
find epics/clibs -mindepth 1 -maxdepth 1 -type d ! -name 'linux*64' -exec rm -rf {} +

# Image layers keep only whole seconds, and older numba takes a changed time for changed code.
find llrfdiag -name '*.py' -exec touch -d @1700000000 {} +
