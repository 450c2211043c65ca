# Build from the project's root:  docker build -f docker/Dockerfile -t fraclap .
# Any base with DOLFINx, pip and mpirun will do:  --build-arg BASE=...
ARG BASE=dolfinx/dolfinx:v0.11.0
FROM ${BASE}

COPY . /opt/fraclap_dolfinx
WORKDIR /opt/fraclap_dolfinx
# Not the extra "binary", which would cover the image's DOLFINx. The image finds that through
# PYTHONPATH, so leave that variable alone too.
RUN python3 -m pip install --no-cache-dir ".[plot,test]"

WORKDIR /shared
CMD ["mpirun", "-n", "2", "python3", "/opt/fraclap_dolfinx/demos/square_bump.py"]
