# For those who have conda or mamba. In the repository's root:
#
#   conda env create -f environment.yml && conda activate dcp
#
# This takes the newest packages that fit, and on any platform for which conda-forge has DOLFINx 0.11.
# `make install` takes the locked ones, and needs no conda.
name: dcp
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - mpich
  - petsc>=3.23
  - petsc=*=real*
  - libblas=*=*openblas  # with BLIS, which the solver may otherwise take, solves are several times slower
  - pip
  - pip:
      - .[gmsh,med]
