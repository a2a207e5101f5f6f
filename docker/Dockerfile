# From the project's folder: docker build -f docker/Dockerfile -t mslib .
FROM python:3.11-slim-bookworm

# Spark's scripts call ps. The bundled JDK would do for one machine, but a cluster's daemons look for java on the PATH.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends openjdk-17-jre-headless procps tini \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 mslib
USER mslib
RUN python -m venv /home/mslib/venv

# numba would compile again on a processor unlike the one that built the image.
ENV PATH=/home/mslib/venv/bin:$PATH NUMBA_CPU_NAME=generic PIP_NO_CACHE_DIR=1
RUN --mount=target=/source bash /source/docker/install.sh

WORKDIR /data
ENTRYPOINT ["tini", "--"]
CMD ["mslib", "--help"]
