#!/bin/sh
# The work behind `make dist-check`: run each of the manual's pip commands in a new environment, and use dcp there.
set -eu

root=$(pwd -P)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
export DCP_CACHE_DIR="$scratch/cache"
unset PYTHONPATH VIRTUAL_ENV

uv() {
    (cd "$root" && sh scripts/environment.sh uv --quiet "$@")
}

# The block under "With pip": its first line makes and activates an environment, and each other one installs dcp.
manual=$(awk '/^## / { here = $0 == "## With pip" } here && /^```/ { inside = !inside; next } here && inside' docs/install.md)
activate=$(printf '%s\n' "$manual" | sed -n 1p)
printf '%s\n' "$manual" | sed '1d; s/ *# or:$//' >"$scratch/commands"
[ -s "$scratch/commands" ] || { echo 'docs/install.md has no commands under "With pip".' >&2; exit 1; }

cat >"$scratch/same_cost.py" <<'END'
import math, sys
import dcp
found, expected = dcp.load_result("found"), dcp.load_result("expected")
assert dcp.__file__.startswith(sys.prefix), dcp.__file__
assert found.summary["ranks"] == 2 and math.isclose(found.cost, expected.cost, rel_tol=1e-7), found
END

# Run the command $1 with the pip that Python brings. Only `~` is moved, so pip keeps its settings and its cache.
solves_on_two_ranks() {
    rm -rf clone home found
    git clone --quiet "$root" clone
    cp -R "$root/dist" clone
    PATH="$scratch/bin:$PATH" PIP_QUIET=1 PIP_COMPILE=0 PIP_DISABLE_PIP_VERSION_CHECK=1 bash -ec "
        cd clone
        real_home=\$HOME HOME=\$0/home
        $activate
        HOME=\$real_home
        [ -n \"\${VIRTUAL_ENV-}\" ]
        $1
        cd ..
        timeout 600 mpirun -n 2 \"\$VIRTUAL_ENV/bin/dcp\" solve cooling-channels --output found --quiet
        python same_cost.py" "$scratch" </dev/null
    echo "ok  $1: solves on 2 ranks, with the checkout's cost"
}

# The manual's python3.12 is the Python that .venv was made from: the one on PATH may be a shim that fails.
mkdir "$scratch/bin"
ln -s "$(.venv/bin/python -c 'import os, sys; print(os.path.realpath(sys.executable))')" "$scratch/bin/python3.12"

uv build --no-build-isolation --python .venv/bin/python --clear --out-dir dist
cd "$scratch"
"$root/.venv/bin/dcp" solve cooling-channels --output expected --quiet
while IFS= read -r command; do
    solves_on_two_ranks "$command"
done <commands

uv venv --python .venv/bin/python "$scratch/bare"
uv pip install --python "$scratch/bare" --constraints requirements.lock "$root"/dist/*.whl
status=0
bare/bin/dcp solve sipg-square 2>message || status=$?
[ $status = 2 ] && grep -q "needs DOLFINx" message || { cat message >&2; exit 1; }
bare/bin/dcp plot found boundary --quiet
echo "ok  without DOLFINx: says how to get it, and draws a stored result"
