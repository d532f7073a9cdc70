"""Print the synthetic readings of the built-in problem `thermocouples`. To remake them, from the project's root:

python examples/thermocouple_readings.py > problems/data/thermocouples.csv
"""

import numpy as np

import dcp

FLUX = "6e4 + 1.2e5*exp(-((x - 0.07)/0.035)^2)"  # W/m²
NOISE, SEED = 0.3, 1  # K
PLACES = [[0.01 + 0.02 * i, 0.017] for i in range(8)]

# Equal bounds fix the control. The mesh and the degree are finer than those that are to find the flux again.
wall = dcp.Problem(
    mesh={"shape": "rectangle", "upper": [0.16, 0.02], "n": [128, 16]},
    state={"diffusion": 20},
    boundary={"bottom": {"robin": 2000, "neumann": "2000*300"}, "rest": {"neumann": 0}},
    control={"kind": "neumann", "region": "top", "lower": FLUX, "upper": FLUX},
    observations={"thermocouples": {"points": PLACES, "target": 0}},
    cost={"alpha": 1},
    method={"name": "cg", "degree": 2},
)
exact = dcp.solve(wall).levels[0]["observations"]["thermocouples"]["values"]
readings = exact + np.random.default_rng(SEED).normal(0, NOISE, len(exact))

print(f"# Synthetic: dcp's temperatures for the flux {FLUX}, plus noise of {NOISE} K (seed {SEED})")
print("name,x [m],y [m],T [K]")
for i, ((x, y), reading) in enumerate(zip(PLACES, readings, strict=True), 1):
    print(f"TC{i},{x:.3f},{y:.3f},{reading:.2f}")
