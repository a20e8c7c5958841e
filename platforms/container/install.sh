#!/bin/sh
# The install steps that Dockerfile and singularity.def share. The source is in /opt/source.
set -eu

export DEBIAN_FRONTEND=noninteractive PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
COMPILERS="build-essential libsuitesparse-dev python3-dev python3-venv"
LOCKS=/opt/source/platforms/container

packages() {
    apt-get update -qq
    apt-get install -y -qq --no-install-recommends "$@" >/dev/null
    apt-get clean
    rm -rf /var/lib/apt/lists/*
}

case "${1:-}" in
runtime)
    packages ca-certificates libcholmod3 libopenblas0-pthread python3
    ;;
compilers)
    # shellcheck disable=SC2086
    packages $COMPILERS
    ;;
dependencies)
    # Wheels are built apart, so that the build tools are locked too and stay out of the image.
    python3 -m venv /opt/builder
    /opt/builder/bin/pip install -q --require-hashes -r $LOCKS/build-requirements.txt
    /opt/builder/bin/pip wheel -q --no-build-isolation --require-hashes -r $LOCKS/requirements.txt -w /opt/builder/wheels
    python3 -m venv --without-pip /opt/venv
    /opt/builder/bin/pip --python /opt/venv/bin/python install -q --no-index --no-deps /opt/builder/wheels/*.whl
    ;;
templates)
    rm -f /opt/templateflow/README
    given=$(find /opt/templateflow -maxdepth 1 -name 'tpl-*')
    if [ -n "$given" ] && [ -e /opt/templateflow/OFFLINE ]; then
        rm /opt/templateflow/OFFLINE
    # TemplateFlow fetches only files that have a placeholder, which a given folder may lack.
    elif ! TEMPLATEFLOW_HOME=/opt/templateflow /opt/venv/bin/python -c "
from templateflow import api, update
update(local=True, overwrite=False, silent=True)
surface = dict(space=None, desc=None, extension='.surf.gii', raise_empty=True)
api.get('fsLR', density='32k', suffix=['midthickness', 'inflated', 'sphere'], **surface)
api.get('fsLR', density=['59k', '164k'], suffix='sphere', **surface)
api.get('fsaverage', density=['3k', '41k'], suffix=['white', 'pial', 'sphere'], **surface)
api.get('fsaverage', density='164k', suffix=['midthickness', 'sphere'], **surface)"; then
        [ -n "$given" ] || exit 1
        echo "WARNING: the download failed, so the image holds only the templates that were given." >&2
    fi
    find /opt/templateflow -empty -delete
    chmod -R a+rX /opt/templateflow
    ;;
app)
    /opt/builder/bin/pip wheel -q --no-build-isolation --no-deps /opt/source -w /opt/builder/app
    /opt/builder/bin/pip --python /opt/venv/bin/python install -q --no-index --no-deps /opt/builder/app/*.whl
    /opt/builder/bin/pip --python /opt/venv/bin/python check
    chmod -R a+rX /opt/venv
    ;;
kernels)
    # Small analyses compile the loops, for the processor and into the folder that cli/environment.py names.
    grep -qw avx2 /proc/cpuinfo || exit 0
    scratch=$(mktemp -d)
    export NUMBA_CACHE_DIR=/opt/venv/share/bids-bayesglm/kernels NUMBA_CPU_NAME=x86-64-v3 NUMBA_CPU_FEATURES=
    export PATH="/opt/venv/bin:$PATH" MPLCONFIGDIR="$scratch"
    bids-bayesglm-simulate "$scratch/surface" --subjects 3 --runs 1 --volumes 60 --structures left
    bids-bayesglm-simulate "$scratch/volume" --subjects 1 --runs 1 --volumes 60 --format nifti --voxel-size 4.5
    analyse() {
        data=$1
        shift
        bids-bayesglm "$scratch/$data" "$scratch/$data-out" "$@" --nprocs 1 --n-draws 100 --n-permutations 100
    }
    analyse surface participant
    analyse surface group --correction tfce
    analyse volume participant
    analyse surface participant --participant-label 01 --no-report --prior stationary
    analyse surface participant --participant-label 01 --no-report --estimator ising --ising-sweeps 200
    rm -rf "$scratch"
    chmod -R a+rX /opt/venv/share
    ;;
clean)
    # shellcheck disable=SC2086
    apt-get purge -y -qq --auto-remove $COMPILERS >/dev/null
    rm -rf /opt/builder /opt/source
    ;;
*)
    echo "usage: $0 runtime|compilers|dependencies|templates|app|kernels|clean" >&2
    exit 2
    ;;
esac
