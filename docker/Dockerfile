# From the root of the checkout: docker build -f docker/Dockerfile -t l3proc .
# Any base with Python 3.11 and its venv module will do.
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS build
# To build without a network, put wheels in docker/wheels/ and pass --build-arg PIP_NO_INDEX=1.
ARG PIP_NO_INDEX=0
ENV PIP_FIND_LINKS=/src/docker/wheels PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
COPY docker /src/docker
RUN python3 -m venv /opt/l3proc \
    && /opt/l3proc/bin/pip install --only-binary :all: -r /src/docker/requirements.txt
COPY pyproject.toml README.md LICENSE /src/
COPY l3proc /src/l3proc
RUN /opt/l3proc/bin/pip install --no-deps --no-build-isolation /src \
    && /opt/l3proc/bin/pip check \
    && install -D /src/docker/launch.sh /opt/l3proc/launch/l3proc \
    && ln -s l3proc /opt/l3proc/launch/dask \
    && PATH=/opt/l3proc/launch:$PATH sh /src/docker/compile.sh \
    && chmod -R a+rX,go-w /opt/l3proc

FROM ${BASE}
# rasterio's wheel needs the system's libexpat, which Python's slim images leave out.
RUN ldconfig -p | grep -q libexpat.so.1 \
    || (apt-get update && apt-get install -y --no-install-recommends libexpat1 && rm -r /var/lib/apt/lists/*)
COPY --from=build /opt/l3proc /opt/l3proc
RUN /opt/l3proc/bin/python -c "import rioxarray, zarr" \
    && install -d -m 755 /data && install -d -m 1777 /data/out
ENV PATH=/opt/l3proc/launch:/opt/l3proc/bin:/usr/local/bin:/usr/bin:/bin
USER 10001:10001
WORKDIR /data
ENTRYPOINT ["l3proc"]
CMD ["--help"]
