#!/bin/bash
# A scheduler and workers that several jobs share, until this script is stopped.
#
#   deploy/standing-cluster.sh FOLDER [WORKERS [MEMORY]]
#   tiledinterp grid ... --scheduler FOLDER/scheduler.json \
#       --tls-ca-file FOLDER/cluster.pem --tls-cert FOLDER/cluster.pem --tls-key FOLDER/cluster.key
#
# A scheduler runs whatever it is sent. So it demands the key that is made here, and listens on loopback unless
# BIND names another address. On other nodes, start workers with the `dask worker` line below.
set -euo pipefail

folder=${1:?Name a folder for the keys and the scheduler file}
bind=${BIND:-127.0.0.1}
mkdir -p -- "$folder"
if [ ! -f "$folder/cluster.key" ]; then
  (umask 077 && openssl req -x509 -newkey rsa:3072 -nodes -days 365 -subj /CN=tiledinterp \
    -keyout "$folder/cluster.key" -out "$folder/cluster.pem" 2>/dev/null)
fi
common=(--scheduler-file "$folder/scheduler.json" --host "$bind" --protocol tls
  --no-dashboard --dashboard-address 127.0.0.1:0
  --tls-ca-file "$folder/cluster.pem" --tls-cert "$folder/cluster.pem" --tls-key "$folder/cluster.key")

trap 'kill $(jobs -p) 2>/dev/null; wait' EXIT
rm -f -- "$folder/scheduler.json"
dask scheduler "${common[@]}" --port "${PORT:-0}" &
dask worker "${common[@]}" --nworkers "${2:-2}" --nthreads 1 --memory-limit "${3:-2GB}" &
wait -n
