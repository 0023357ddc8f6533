#!/bin/sh
# Everything the image needs, from Debian 13's packages. The Dockerfile runs this
# script, and CI runs it in a Debian 13 root made by debootstrap.
set -eu
export DEBIAN_FRONTEND=noninteractive
apt-get update
# OpenBLAS is named because the reference BLAS makes MUMPS more than twice as slow.
apt-get install -y --no-install-recommends \
    python3-dolfinx-real python3-dolfinx-mpc python3-slepc4py-real python3-petsc4py-real \
    python3-gmsh python3-pyvista python3-h5py python3-matplotlib python3-scipy python3-plotly \
    python3-pytest python3-pytest-xdist python3-hypothesis python3-pip python3-setuptools \
    python3-dev gcc libc6-dev libopenblas0-serial openmpi-bin libosmesa6 ca-certificates
apt-get clean
rm -rf /var/lib/apt/lists/*
id p2px >/dev/null 2>&1 || useradd --create-home --uid 1000 p2px
install -d -o p2px -g p2px /results
