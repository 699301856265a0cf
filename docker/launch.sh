#!/bin/sh
# Starts the image's program of this name.

# numba would tie compiled code to the exact processor of the machine that built the image.
if [ -z "${NUMBA_CPU_NAME:-}" ]; then
    export NUMBA_CPU_NAME=generic NUMBA_CPU_FEATURES=
    if grep -qw avx2 /proc/cpuinfo; then NUMBA_CPU_NAME=x86-64-v3; fi
fi
# As the l3proc command sets it, so that Dask workers compute alike.
export OPENBLAS_NUM_THREADS="${OPENBLAS_NUM_THREADS:-1}"
# matplotlib needs a writable folder, and under a read-only root there is still this one.
[ -w "${TMPDIR:-/tmp}" ] || export TMPDIR=/dev/shm
export MPLCONFIGDIR="${MPLCONFIGDIR:-${TMPDIR:-/tmp}/matplotlib-$(id -u)}"

exec "/opt/l3proc/bin/${0##*/}" "$@"
