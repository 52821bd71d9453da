# From the top of the checkout, on Debian with the DOLFINx wheel or on the official image:
#   docker build -f containers/Dockerfile -t pdeopt .
#   docker build -f containers/Dockerfile -t pdeopt --build-arg BASE=dolfinx/dolfinx:v0.11.0 .
ARG BASE=debian:trixie-slim

FROM ${BASE} AS system
ENV PATH=/opt/pdeopt/env/bin:$PATH
COPY containers/install.sh requirements.txt /opt/pdeopt/
RUN bash /opt/pdeopt/install.sh system

FROM system AS dependencies
COPY pyproject.toml /opt/pdeopt/
RUN bash /opt/pdeopt/install.sh dependencies

FROM dependencies
# Users cannot write these caches, so pdeopt copies them to a temporary folder at the start.
ENV XDG_CACHE_HOME=/opt/pdeopt/cache MPLCONFIGDIR=/opt/pdeopt/cache/matplotlib
COPY . /opt/pdeopt/source
RUN bash /opt/pdeopt/install.sh pdeopt
WORKDIR /work
CMD ["pdeopt", "--help"]
