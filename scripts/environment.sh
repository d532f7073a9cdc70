#!/bin/sh
# The work behind `make install` and `make lock`. Run it from the repository's root; it needs no privileges.
#
# STACK says where DOLFINx, PETSc and MPI come from: mpich or openmpi, conda-forge's build with that MPI, or wheel.
# By default an environment keeps the stack that it has, and a new one gets mpich. VENV is the environment's folder.
set -eu

VENV=${VENV:-.venv}
STAMP=$VENV/installed-from
UNREACHABLE=75 # conda_forge.py's status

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
            "$candidate" -c 'import sys; print(sys.executable)'
            break
        fi
    done
}

# The wheels of rattler and DOLFINx use the stable ABI, which a free-threaded build lacks.
runs_rattler() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 10) or "t" in sys.abiflags)'
}

is_recent() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12) or "t" in sys.abiflags)'
}

has_headers() {
    is_recent "$1" && [ -f "$("$1" -c 'import sysconfig; print(sysconfig.get_path("include"))')/Python.h" ]
}

has_pip() {
    "$1" -c 'import sys, pip; sys.exit(sys.version_info < (3, 10))'
}

has_ensurepip() {
    "$1" -c 'import sys, ensurepip, venv; sys.exit(sys.version_info < (3, 10))'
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

install_locked() {
    "$uv" pip install --quiet --only-binary :all: --require-hashes "$@"
}

# Make the virtual environment $1 from the Python $2. If that is empty, let uv download one, or fail with the cure $3.
create_venv() {
    if [ -n "$2" ]; then
        require_uv
        "$uv" venv --quiet --clear --python "$2" "$1"
    else
        [ -z "${PYTHON:-}" ] || fail "PYTHON=$PYTHON does not work, or is too old. $3 Or unset PYTHON."
        find_uv && UV_PYTHON_PREFERENCE=only-managed "$uv" venv --clear --python 3.12 "$1" >/dev/null 2>&1 || fail "$3"
    fi
}

conda_forge() {
    create_venv .uv/for-rattler "$(first_python runs_rattler)" "Python 3.10 or newer is needed. Install it (apt install python3-pip)."
    install_locked --python .uv/for-rattler/bin/python -r scripts/bootstrap.lock || fail "uv could not fetch rattler."
    .uv/for-rattler/bin/python scripts/conda_forge.py "$@"
}

# Make $VENV with conda-forge's Python, DOLFINx and compiler. If that cannot be reached, turn to the wheel by default.
create_official() {
    status=0
    conda_forge install "scripts/conda-$stack.lock" "$VENV" || status=$?
    [ $status != 0 ] || return 0
    rm -rf "$VENV"
    [ $status = $UNREACHABLE ] || fail "conda-forge's packages could not be installed. STACK=wheel does without them."
    [ -z "${STACK:-}" ] || fail "conda-forge cannot be reached. Check the network, or take STACK=wheel."
    echo "dcp: conda-forge cannot be reached, so DOLFINx comes from a third party's wheel on PyPI." \
        "\`make install STACK=mpich\` tries again." >&2
    stack=wheel
    create_for_wheel
}

# Make $VENV from the machine's Python. The wheel brings neither that nor a compiler.
create_for_wheel() {
    if [ -n "${CC:-}" ]; then
        have "${CC%% *}" || fail "CC names the C compiler '$CC', which is missing. Install it, or unset CC."
    else
        have gcc || have cc ||
            fail "no C compiler found. Install gcc (Debian, Ubuntu: apt install build-essential)."
    fi
    python=$(first_python has_headers)
    if [ -z "$python" ] && headless=$(first_python is_recent) && [ -n "$headless" ]; then
        package=$("$headless" -c 'import sys; print("python%d.%d-dev" % sys.version_info[:2])')
        fail "$headless has no Python.h. Install its headers (Debian, Ubuntu: apt install $package)."
    fi
    create_venv "$VENV" "$python" \
        "Python 3.12 or newer is needed. Install it with its headers (apt install python3.12-dev, or pyenv install 3.12)."
}

# Print what $VENV must be built anew for. Its scripts hold absolute paths, so that includes a move.
foundation() {
    echo "$stack $(pwd -P)"
    [ "$stack" = wheel ] || cksum "scripts/conda-$stack.lock"
}

# Make $VENV anew. If that fails, the old one is put back.
rebuild() {
    rm -rf "$VENV.old"
    [ ! -e "$VENV" ] || mv "$VENV" "$VENV.old"
    trap 'rm -rf "$VENV"; [ ! -e "$VENV.old" ] || mv "$VENV.old" "$VENV"' EXIT
    if [ "$stack" = wheel ]; then create_for_wheel; else create_official; fi
    foundation >"$STAMP.foundation"
    trap - EXIT
    rm -rf "$VENV.old"
}

install() {
    [ "$(uname -sm)" = "Linux x86_64" ] ||
        fail "the locks are for Linux x86-64. Install dcp with conda and environment.yml: see docs/install.md."
    case $VENV in .venv | build/[a-z]*) ;; *) fail "VENV may be removed, so it is .venv or lies in build/." ;; esac
    stack=${STACK:-$(cut -d ' ' -f 1 "$STAMP.foundation" 2>/dev/null | head -n 1)}
    stack=${stack:-mpich}
    case $stack in mpich | openmpi | wheel) ;; *) fail "STACK is mpich, openmpi or wheel, and not '$stack'." ;; esac
    if [ "$(foundation)" != "$(cat "$STAMP.foundation" 2>/dev/null)" ] || ! "$VENV/bin/python" -c '' 2>/dev/null; then
        rebuild
    fi
    wanted=$(cksum pyproject.toml requirements.lock scripts/dcp-transport.pth)
    [ "$wanted" != "$(cat "$STAMP" 2>/dev/null)" ] || return 0
    require_uv
    echo "Installing dcp and its Python packages into $VENV"
    [ "$stack" = wheel ] || set -- --excludes scripts/wheel-only.txt
    install_locked --python "$VENV/bin/python" --compile-bytecode --no-deps -r requirements.lock "$@"
    "$uv" pip install --quiet --python "$VENV/bin/python" --no-deps --no-build-isolation --editable .
    for packages in "$VENV"/lib/python3.*/site-packages; do
        [ "$stack" = openmpi ] || cp scripts/dcp-transport.pth "$packages"
    done
    echo "$wanted" >"$STAMP"
}

# NGSolve brings its own BLAS, so the benchmarks keep it in an environment of its own.
ngsolve() {
    require_uv
    [ -x build/ngsolve/bin/python ] || "$uv" venv --quiet --python "$VENV/bin/python" build/ngsolve
    install_locked --python build/ngsolve/bin/python -r benchmarks/ngsolve.lock
}

lock() {
    require_uv
    upgrade=${1:-}
    set -- pip compile --quiet --generate-hashes --custom-compile-command "make lock" \
        --python-version 3.12 --python-platform x86_64-manylinux_2_34 "$@"
    "$uv" "$@" pyproject.toml --all-extras --group dev --output-file requirements.lock
    "$uv" "$@" --group bench --output-file benchmarks/ngsolve.lock
    "$uv" "$@" --group bootstrap --output-file scripts/bootstrap.lock
    for mpi in mpich openmpi; do
        [ -z "$upgrade" ] && [ -f scripts/conda-$mpi.lock ] || conda_forge lock scripts/conda-$mpi.lock $mpi
    done
}

case "${1:-}" in
uv) require_uv && shift && exec "$uv" "$@" ;;
install | ngsolve | lock) "$@" ;;
*) fail "usage: scripts/environment.sh install | ngsolve | lock [--upgrade] | uv ARGUMENTS" ;;
esac
