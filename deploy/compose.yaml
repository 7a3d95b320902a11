# A standing cluster on one machine, and the service in front of it. Only the service has a port, on loopback.
#
#   export DATA=/path/to/surveys    # which the user 1000 must be able to write to
#   docker compose -f deploy/compose.yaml up --detach --scale worker=4
#   docker compose -f deploy/compose.yaml exec service tiledinterp token ada --root /data
#
# The operator can also run a job on the cluster without the service:
#
#   docker compose -f deploy/compose.yaml run --rm job grid survey.csv -o out.zarr --scheduler tcp://scheduler:8786
x-common: &common
  image: tiledinterp
  build:
    context: ..
    dockerfile: deploy/Containerfile
  networks: [cluster]
  volumes: ["${DATA:?Name the folder of inputs and outputs}:/data"]

services:
  scheduler:
    <<: *common
    command: [dask, scheduler, --no-dashboard]
    restart: unless-stopped
  worker:
    <<: *common
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "2", --memory-limit, 4GB, --no-dashboard]
    depends_on: [scheduler]
    restart: unless-stopped
  service:
    <<: *common
    command: [tiledinterp, serve, --root, /data, --host, 0.0.0.0, --scheduler, "tcp://scheduler:8786"]
    networks: [cluster, users]
    ports: ["127.0.0.1:8750:8750"] # give --tls-cert and --tls-key before you publish it to other hosts
    depends_on: [scheduler]
    init: true
    restart: unless-stopped
  job:
    <<: *common
    entrypoint: [tiledinterp]
    profiles: [job]

networks:
  cluster:
    internal: true
  users: {}
