"""The process that holds the service's own scheduler and workers. Dask replaces a worker that dies."""

from __future__ import annotations

from pathlib import Path

from tiledinterp.cluster.clusters import Cluster
from tiledinterp.service.children import Parent


def _serve() -> None:
    parent = Parent()
    setup = parent.receive()
    with Cluster(**setup["cluster"]).standing() as cluster:
        # Whoever has these keys can run code as this account, so they lie among the records that only it may read.
        keys = {"tls_ca_file": cluster.security.tls_ca_file, "tls_key": cluster.security.tls_client_key}
        paths = {name: Path(setup["records"], f"{name}.pem") for name in keys}
        for name, path in paths.items():
            path.touch(0o600)
            path.write_text(keys[name])
        files = {name: str(path) for name, path in paths.items()} | {"tls_cert": str(paths["tls_ca_file"])}
        parent.send({"scheduler": cluster.scheduler_address, **files})
        parent.receive()


if __name__ == "__main__":
    _serve()
