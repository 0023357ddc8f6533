# From the top of the checkout:
#   docker build -f docker/Dockerfile -t p2px .
#   docker run --rm --user "$(id -u):$(id -g)" -v "$PWD:/results" p2px
#
# .ci/image reads the ENV, USER, WORKDIR and CMD lines, so keep each on one line.
FROM debian:trixie-20261027-slim@sha256:f6b08b09a05725f9431502d3b5714f5c4576e82c1a84fa1debe0c24a7e0c3ec4

# The stack is a layer of its own, so that a change to p2px does not install it again.
COPY docker/install.sh /opt/p2px/docker/install.sh
RUN sh /opt/p2px/docker/install.sh stack
COPY . /opt/p2px
RUN sh /opt/p2px/docker/install.sh p2px

ENV LANG=C.UTF-8 OMP_NUM_THREADS=1
# Shared memory only, and 2 ranks even where the container has 1 core.
ENV OMPI_MCA_btl=self,sm UCX_TLS=self,sm PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
# A user given with --user has no home for compiled forms and matplotlib's settings.
ENV XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/cache/matplotlib

USER p2px
WORKDIR /results
CMD ["mpirun", "-n", "2", "python", "/opt/p2px/examples/schnakfold.py"]
