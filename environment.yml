# For macOS and ARM, where the DOLFINx wheel does not run. It has been run on Linux x86-64 only.
#   conda env create -f environment.yml && conda activate nlrom && pip install .
name: nlrom
channels: [conda-forge]
dependencies:
  - python>=3.11
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - petsc4py
  - slepc4py
  - mpi4py
  - mpich
  - numpy>=2.2
  - scipy>=1.15
  - numba
  - threadpoolctl
  - tqdm
  - pyvista
  - matplotlib
  - python-gmsh
  - pip
