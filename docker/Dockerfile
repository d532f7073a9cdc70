# Build from the repository's root; see docs/docker.md.
#   docker build -f docker/Dockerfile --target solver -t dcp .
#   docker build -f docker/Dockerfile --target lab -t dcp-lab .
ARG BASE=debian:trixie-slim

# EGL and Mesa for pictures, and the libraries that Gmsh links. Python and the compiler come with DOLFINx.
FROM ${BASE} AS system
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        libegl1 libegl-mesa0 libgl1-mesa-dri \
        libfontconfig1 libgl1 libglu1-mesa libgomp1 libxcursor1 libxft2 libxinerama1 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 dcp \
    && install --directory --mode 1777 /home/dcp /data
ENV PATH=/opt/dcp/bin:$PATH HOME=/home/dcp LANG=C.UTF-8 DCP_PRECOMPILED_DIR=/opt/dcp/forms
WORKDIR /data

# DOLFINx comes from conda-forge, and the rest from PyPI. There requirements.lock is a constraint:
# it fixes each version and hash, and the tools for development stay out.
FROM system AS solver-files
ARG SOURCES=""
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends ca-certificates python3-pip
ENV UV_NO_CACHE=1 UV_COMPILE_BYTECODE=1 UV_CONSTRAINT=/source/requirements.lock UV_PYTHON=/opt/dcp/bin/python HOME=/root
WORKDIR /source
COPY scripts/activate scripts/bootstrap.lock scripts/conda-mpich.lock scripts/conda_forge.py scripts/no_parmetis.c ./
RUN pip install $SOURCES --target /uv --only-binary :all: --require-hashes -r bootstrap.lock \
    && PYTHONPATH=/uv python3 conda_forge.py install conda-mpich.lock /opt/dcp
COPY requirements.lock pyproject.toml ./
RUN /uv/bin/uv pip install $SOURCES --only-binary :all: -r pyproject.toml --extra gmsh --extra med cffi setuptools
COPY README.md LICENSE ./
COPY dcp dcp
COPY forms forms
COPY problems problems
COPY docker/precompile.py /
RUN /uv/bin/uv pip install --no-deps --no-build-isolation . \
    && DCP_CACHE_DIR=$DCP_PRECOMPILED_DIR python /precompile.py
COPY scripts/dcp-transport.pth /opt/dcp/lib/python3.12/site-packages/

FROM solver-files AS lab-files
ARG SOURCES=""
RUN /uv/bin/uv pip install $SOURCES --only-binary :all: -r pyproject.toml --extra jupyter

FROM system AS lab
COPY --from=lab-files /opt/dcp /opt/dcp
COPY examples/notebooks /opt/dcp/notebooks
USER dcp
EXPOSE 8888
CMD ["sh", "-c", "cp -r --update=none /opt/dcp/notebooks .; exec jupyter lab --ip 0.0.0.0 --no-browser"]

FROM system AS solver
COPY --from=solver-files /opt/dcp /opt/dcp
USER dcp
CMD ["dcp", "--help"]
