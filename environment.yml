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
  - numba>=0.61.2
  - threadpoolctl>=3.5
  - tqdm>=4.60
  - pyvista>=0.48
  - matplotlib
  - python-gmsh
  # For the explorer's sliders in a notebook, with trame-pyvista below.
  - trame
  - trame-vtk
  - trame-vuetify
  - ipywidgets
  - anywidget
  - nest-asyncio2
  - jupyter-server-proxy
  - pip
  - pip:
      - trame-pyvista
