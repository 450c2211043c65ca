# DOLFINx and its stack, from conda-forge. The Python libraries come from pyproject.toml:
#   conda env create -f environment.yml && conda activate fraclap && pip install .
name: fraclap
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - slepc4py
  - mpich
  - libblas=*=*openblas # the solver may pick BLIS, with which many fields take several times as long
  - c-compiler # DOLFINx compiles its forms at run time
  - pip
