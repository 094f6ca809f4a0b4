# This image has not been built. Its steps are in scripts, which the tests run outside Docker.
FROM ghcr.io/fenics/dolfinx/dolfinx:v0.11.0

COPY . /opt/dolfinx_nlrom
RUN bash /opt/dolfinx_nlrom/docker/install.sh

# Any user can run the image: the caches of FFCx, Numba and Matplotlib go under /tmp.
ENV HOME=/tmp XDG_CACHE_HOME=/tmp/.cache PYVISTA_OFF_SCREEN=true
USER 1000:1000
WORKDIR /output
CMD ["bash", "/opt/dolfinx_nlrom/docker/offline.sh"]
