"""A small problem as a file. Tests of input and output share it, so that its forms are compiled once."""

PLATE = """\
title = "Wärme"

[parameters]
eps = 1.0

[mesh]
shape = "rectangle"
n = 4

[state]
diffusion = "eps"

[control]
kind = "distributed"

[cost]
target = "1 + 2*x - y"
alpha = 1e-2

[method]
name = "cg"
"""
PLATE_COST = 1.2140227


def write_plate(folder):
    path = folder / "plate.toml"
    path.write_text(PLATE, encoding="utf-8")
    return path
