#!/bin/sh
# Runs streamrm with the kernels that the image ships. With --compile, it compiles those.
set -eu
bin=$(dirname "$0")

# Kernels fit one kind of processor, so they are compiled for a kind that most hosts can stand in for.
# An x86 host without these instructions compiles its own.
has() { for flag; do grep -qw "$flag" /proc/cpuinfo || return 1; done; }
if [ "$(uname -m)" != x86_64 ]; then
    export NUMBA_CPU_NAME=generic NUMBA_CPU_FEATURES=
elif has avx2 bmi1 bmi2 f16c fma abm movbe xsave; then
    export NUMBA_CPU_NAME=x86-64-v3 NUMBA_CPU_FEATURES=
fi

if [ "${1-}" = --compile ]; then
    exec "$bin/python" -P -c 'from streamrm.estimation.tracker.warmup import load_kernels; load_kernels(frequency=True)'
fi
# Numba reads only a cache that it can write to, and a volume may hide what the image had there.
{ mkdir -p "$NUMBA_CACHE_DIR" && cp -R "$bin/../kernels/." "$NUMBA_CACHE_DIR"; } ||
    echo "streamrm: the compiled kernels could not be copied to $NUMBA_CACHE_DIR, so they will be compiled" >&2
exec "$bin/streamrm" "$@"
