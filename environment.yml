# `make demo` and `make test` create .venv from this file. With conda or mamba, run
#     conda env create -f environment.yml
name: basix-pyramid
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.14
  # DOLFINx, and the libraries that are built together with it.
  - fenics-dolfinx=0.11
  - petsc=3.25.*=real*
  - mpich=5.0
  - numpy=2.5
  - libblas=3.11.*=*openblas
  # Kernels are compiled at run time.
  - gcc=16
  # The gmsh wheel links to these, with or without a display.
  - libgl=1.7
  - libglu=9.0
  - xorg-libxcursor=1.2
  - xorg-libxft=2.3
  - xorg-libxinerama=1.1
  - pip=26
  - uv=0.12
  - pip:
      # gmsh 5, VTK, h5py and the other libraries from PyPI, each pinned to a version.
      - -r requirements/runtime.txt
      - -e .
