"""``tiledinterp compile``."""

import time
from typing import Annotated

from typer import Option

from tiledinterp.cli import console
from tiledinterp.errors import InputError


def compile(
    method: Annotated[
        list[str] | None, Option(metavar="SPEC", help="A method, or all; repeatable. Default: auto.")
    ] = None,
) -> None:
    """Compile ahead of time, so that no first run has to wait. The code is specific to this kind of processor."""
    from tiledinterp.fitting.specs import METHODS
    from tiledinterp.jit.cache import cache_folder
    from tiledinterp.jobs.rehearsal import rehearse
    from tiledinterp.methods.registry import DEFAULT, as_method

    specs = [spec for given in method or [DEFAULT] for spec in (METHODS if given == "all" else [given])]
    methods = {spec: as_method(spec) for spec in specs}
    if cache_folder() is None:
        raise InputError("No folder can hold the compiled code. Name a writable one in NUMBA_CACHE_DIR.")
    for spec, own in methods.items():
        started = time.perf_counter()
        rehearse(own)
        console.log(f"{spec}: {time.perf_counter() - started:.1f} s")
    console.show({"Compiled": cache_folder()})
