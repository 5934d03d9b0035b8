# DOLFINx and all else that rtrecover and its demos need. Then run `pip install .` in it.
name: rtrecover
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - mpich
  - numba
  - scipy
  - matplotlib-base
  - python-gmsh
  - pip
