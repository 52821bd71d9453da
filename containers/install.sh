#!/usr/bin/env bash
# The steps of the Dockerfile and of the Apptainer definition: system, dependencies, pdeopt.
# A base that has DOLFINx keeps it, with its MPI, PETSc and NumPy.
set -euo pipefail
cd /opt/pdeopt
export PIP_NO_CACHE_DIR=1 PIP_BREAK_SYSTEM_PACKAGES=1 PIP_ROOT_USER_ACTION=ignore

has() { python3 -c "import importlib.util as u; assert u.find_spec('$1')" 2>/dev/null; }

system() {
    has dolfinx && has gmsh && return
    apt-get update
    DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        ca-certificates gcc libc6-dev python3-dev python3-venv \
        libglu1-mesa libgl1 libxrender1 libxcursor1 libxft2 libxinerama1 libgomp1
    rm -rf /var/lib/apt/lists/* /var/cache/apt/archives/*.deb
}

dependencies() {
    local extras=(wing)
    if has dolfinx; then
        python3 -m pip list --format=freeze | grep -iE '^(numpy|mpi4py|petsc4py|cffi)==' >pins.txt
    else
        python3 -m venv env
        hash -r
        cp requirements.txt pins.txt
        extras+=(solver)
    fi
    python3 - "${extras[@]}" >wanted.txt <<'END'
import sys, tomllib
project = tomllib.load(open("pyproject.toml", "rb"))["project"]
extras = (line for name in sys.argv[1:] for line in project["optional-dependencies"][name])
print(*project["dependencies"], *extras, sep="\n")
END
    has gmsh || echo gmsh >>wanted.txt
    python3 -m pip install --prefer-binary --constraint pins.txt --requirement wanted.txt
}

pdeopt() {
    python3 -m pip install --no-deps ./source
    python3 source/containers/precompile.py
    find cache \( -name '*.o' -o -name '*.lock' \) -delete
    chmod -R a+rX cache
    rm -rf source
    install -d -m 1777 /work
}

for step; do "$step"; done
