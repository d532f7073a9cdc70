#!/bin/sh
# The work behind `make dist-check`: install each kind of package into a new environment, and use it there.
set -eu

root=$(pwd -P)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
export DCP_CACHE_DIR="$scratch/cache"
unset PYTHONPATH VIRTUAL_ENV

uv() {
    (cd "$root" && sh scripts/environment.sh uv --quiet "$@")
}

# Make the environment $1 with the requirement $2, at the locked versions.
environment() {
    uv venv --python .venv/bin/python "$scratch/$1"
    uv pip install --python "$scratch/$1" --constraints requirements.lock "$2"
}

solves_on_two_ranks() {
    environment "$1" "dcp[binary] @ $2"
    timeout 600 "$1/bin/mpirun" -n 2 "$1/bin/dcp" solve cooling-channels --output "result-$1" --quiet
    "$1/bin/python" - "result-$1" <<'END'
import math, sys
import dcp
found, expected = dcp.load_result(sys.argv[1]), dcp.load_result("expected")
assert dcp.__file__.startswith(sys.prefix), dcp.__file__
assert found.summary["ranks"] == 2 and math.isclose(found.cost, expected.cost, rel_tol=1e-7), found
END
    echo "ok  $1: solves on 2 ranks, with the checkout's cost"
    rm -rf "$1"
}

uv build --no-build-isolation --python .venv/bin/python --clear --out-dir dist
wheel=$(echo "$root"/dist/*.whl)
cd "$scratch"
"$root/.venv/bin/dcp" solve cooling-channels --output expected --quiet

solves_on_two_ranks wheel "$wheel"
solves_on_two_ranks archive "$(echo "$root"/dist/*.tar.gz)"
solves_on_two_ranks git "git+file://$root"

environment bare "$wheel"
status=0
bare/bin/dcp solve sipg-square 2>message || status=$?
[ $status = 2 ] && grep -q "needs DOLFINx" message || { cat message >&2; exit 1; }
bare/bin/dcp plot result-wheel boundary --quiet
echo "ok  without DOLFINx: says how to get it, and draws a stored result"
