"""``python -m benchmarks [NAME...]`` runs the named benchmarks, or all of them."""

import sys
import tempfile
from pathlib import Path

from benchmarks import (
    accuracy,
    corrections,
    curvature,
    default,
    dense,
    hosts_soak,
    long_series,
    object_storage,
    radial,
    robustness,
    scale,
    service_load,
    soak,
    stations,
    weighted_means,
)
from benchmarks.harness import Unavailable, describe_machine

BENCHMARKS = (
    default.BENCHMARKS
    | weighted_means.BENCHMARKS
    | radial.BENCHMARKS
    | curvature.BENCHMARKS
    | dense.BENCHMARKS
    | stations.BENCHMARKS
    | long_series.BENCHMARKS
    | accuracy.BENCHMARKS
    | corrections.BENCHMARKS
    | robustness.BENCHMARKS
    | scale.BENCHMARKS
    | object_storage.BENCHMARKS
    | soak.BENCHMARKS
    | hosts_soak.BENCHMARKS
    | service_load.BENCHMARKS
)

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
        sys.exit(f"Unknown: {', '.join(unknown)}. Choose from: {', '.join(BENCHMARKS)}.")
    print(describe_machine())
    for name in sys.argv[1:] or BENCHMARKS:
        print(f"\n{name}: {BENCHMARKS[name].__doc__}", flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            try:
                BENCHMARKS[name](Path(scratch))
            except Unavailable as reason:
                print(f"  skipped: {reason}")
