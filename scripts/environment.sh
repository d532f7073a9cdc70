#!/bin/sh
# The work behind `make install` and `make lock`. Run it from the repository's root; it needs no privileges.
set -eu

STAMP=.venv/installed-from

fail() {
    echo "dcp: $*" >&2
    exit 1
}

have() {
    command -v "$1" >/dev/null 2>&1
}

# Print the interpreters to try, one a line. Older versions come first, as they are surest to have wheels.
pythons() {
    if [ -n "${PYTHON:-}" ]; then
        echo "$PYTHON"
        return
    fi
    for version in 3.12 3.13 3.14 3.15 3; do
        printf '%s\n' "python$version" "${PYENV_ROOT:-${HOME:-}/.pyenv}/versions/$version".*/bin/python
    done
    echo python
}

# Print the first interpreter that passes the test named $1. Each is run, since a pyenv shim may exist and fail.
first_python() {
    pythons | while IFS= read -r candidate; do
        if "$1" "$candidate" </dev/null >/dev/null 2>&1; then
            echo "$candidate"
            break
        fi
    done
}

# The DOLFINx wheel uses the stable ABI, which a free-threaded build lacks.
is_recent() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12) or "t" in sys.abiflags)'
}

has_headers() {
    is_recent "$1" && [ -f "$("$1" -c 'import sysconfig; print(sysconfig.get_path("include"))')/Python.h" ]
}

has_pip() {
    "$1" -c 'import sys, pip; sys.exit(sys.version_info < (3, 8))'
}

has_ensurepip() {
    "$1" -c 'import sys, ensurepip, venv; sys.exit(sys.version_info < (3, 8))'
}

check_machine() {
    [ "$(uname -sm)" = "Linux x86_64" ] ||
        fail "the DOLFINx wheel needs Linux x86-64. Install dcp beside conda's or Spack's DOLFINx: see docs/install.md."
    if [ -n "${CC:-}" ]; then
        have "${CC%% *}" || fail "CC names the C compiler '$CC', which is missing. Install it, or unset CC."
    else
        have gcc || have cc ||
            fail "no C compiler found. Install gcc (Debian, Ubuntu: apt install build-essential)."
    fi
}

# Set $uv: the machine's own, or a copy that pip puts in .uv. Return 1 if there is neither uv nor pip.
find_uv() {
    for uv in uv .uv/bin/uv; do
        if "$uv" --version >/dev/null 2>&1; then return; fi
    done
    rm -rf .uv
    installer=$(first_python has_pip)
    if [ -z "$installer" ]; then
        installer=$(first_python has_ensurepip)
        [ -n "$installer" ] && "$installer" -m venv .uv/pip >/dev/null 2>&1 || return 1
        installer=.uv/pip/bin/python
    fi
    PIP_ROOT_USER_ACTION=ignore PIP_REQUIRE_VIRTUALENV=0 PIP_USER=0 "$installer" -m pip install --quiet \
        --disable-pip-version-check --target .uv --only-binary :all: --require-hashes -r scripts/bootstrap.lock ||
        fail "pip could not fetch uv. Check the network, or install uv yourself."
}

require_uv() {
    find_uv || fail "found neither uv nor pip. Install one (Debian, Ubuntu: apt install python3-pip)."
}

create_venv() {
    python=$(first_python has_headers)
    if [ -n "$python" ]; then
        require_uv
        rm -rf .venv
        "$uv" venv --quiet --python "$("$python" -c 'import sys; print(sys.executable)')" .venv
        return
    fi
    python=$(first_python is_recent)
    if [ -n "$python" ]; then
        package=$("$python" -c 'import sys; print("python%d.%d-dev" % sys.version_info[:2])')
        fail "$python has no Python.h. Install its headers (Debian, Ubuntu: apt install $package)."
    fi
    [ -z "${PYTHON:-}" ] || fail "PYTHON=$PYTHON is not a working Python 3.12 or newer. Install one, or unset PYTHON."
    # The last resort is a Python that uv downloads.
    find_uv && rm -rf .venv &&
        UV_PYTHON_PREFERENCE=only-managed "$uv" venv --python 3.12 .venv >/dev/null 2>&1 ||
        fail "no Python 3.12 or newer found. Install it with its headers (apt install python3.12-dev, or pyenv install 3.12)."
}

# Say whether .venv can be updated in place. Its scripts hold absolute paths, so one that was moved or copied cannot.
venv_is_usable() {
    has_headers .venv/bin/python 2>/dev/null && { [ ! -f $STAMP ] || [ "$(head -n 1 $STAMP)" = "$(pwd -P)" ]; }
}

install() {
    check_machine
    wanted=$(pwd -P && cksum pyproject.toml requirements.lock)
    if ! venv_is_usable; then
        create_venv
    elif [ -f $STAMP ] && [ "$(cat $STAMP)" = "$wanted" ]; then
        return
    fi
    require_uv
    echo "Installing DOLFINx, PETSc, MPI and dcp into .venv"
    pwd -P >$STAMP
    "$uv" pip install --quiet --python .venv/bin/python --compile-bytecode --only-binary :all: --require-hashes -r requirements.lock
    "$uv" pip install --quiet --python .venv/bin/python --no-deps --no-build-isolation --editable .
    echo "$wanted" >$STAMP
}

# NGSolve brings its own BLAS, so the benchmarks keep it in an environment of its own.
ngsolve() {
    require_uv
    [ -x build/ngsolve/bin/python ] || "$uv" venv --quiet --python .venv/bin/python build/ngsolve
    "$uv" pip install --quiet --python build/ngsolve/bin/python --only-binary :all: --require-hashes -r benchmarks/ngsolve.lock
}

lock() {
    require_uv
    set -- pip compile --quiet --generate-hashes --custom-compile-command "make lock" \
        --python-version 3.12 --python-platform x86_64-manylinux_2_34 "$@"
    "$uv" "$@" pyproject.toml --all-extras --group dev --output-file requirements.lock
    "$uv" "$@" --group bench --output-file benchmarks/ngsolve.lock
    "$uv" "$@" --group bootstrap --output-file scripts/bootstrap.lock
}

case "${1:-}" in
uv) require_uv && shift && exec "$uv" "$@" ;;
install | ngsolve | lock) "$@" ;;
*) fail "usage: scripts/environment.sh install | ngsolve | lock [--upgrade] | uv ARGUMENTS" ;;
esac
