# A standalone cluster on one host. From this folder, with the runs in /path/to/study/runs:
#   export MSLIB_DATA=/path/to/study
#   docker compose up --detach --scale worker=4
#   docker compose run --rm job lcms runs --out result --master spark://master:7077
# The data folder must be writable by user 1000. Spark has no authentication here, so no port leaves the host.
x-node: &node
  image: mslib
  volumes: ["${MSLIB_DATA:?set MSLIB_DATA to the folder that holds the runs}:/data"]

services:
  master:
    <<: *node
    build: { context: .., dockerfile: docker/Dockerfile }
    hostname: master
    command: [spark-class, org.apache.spark.deploy.master.Master, --host, master, --port, "7077"]
    ports: ["127.0.0.1:8080:8080"]
    healthcheck:
      test: [CMD, bash, -c, "</dev/tcp/master/7077"]
      interval: 3s
      retries: 40

  worker:
    <<: *node
    pull_policy: never
    command: [spark-class, org.apache.spark.deploy.worker.Worker, --cores, "2", --memory, 2g, "spark://master:7077"]
    depends_on: { master: { condition: service_healthy } }
    scale: 2

  job:
    <<: *node
    pull_policy: never
    # Executors call the driver back, and they can reach its container only by address.
    entrypoint: [tini, --, bash, -c, 'SPARK_LOCAL_HOSTNAME=$$(hostname -i) exec mslib "$$@"', mslib]
    depends_on: { master: { condition: service_healthy } }
    profiles: [job]
