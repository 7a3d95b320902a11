"""The settings that an update keeps. What is given again must agree with them, and what is left out is restored."""

from __future__ import annotations

import json
from dataclasses import replace
from typing import Any

import numpy as np

from tiledinterp.core.crs import crs_label, same_crs
from tiledinterp.core.settings import OPTIONS, Option
from tiledinterp.engine.plan import Plan, Request, checked_tiling
from tiledinterp.engine.updates.earlier import Earlier
from tiledinterp.errors import InputError
from tiledinterp.fitting.specs import METHODS, default_settings, format_spec, method_name, method_settings
from tiledinterp.fitting.traits import traits_of
from tiledinterp.grid import Grid, GridRequest, per_axis
from tiledinterp.methods.base import Method
from tiledinterp.methods.registry import as_method, parse_spec, parse_value, split_spec
from tiledinterp.store.tiling import Tiling

_AUTOMATIC = ("none", "auto", "loocv", "fill")  # settings that a fit resolves
_ON_A_NODE = 1e-6  # of a cell


def kept_request(request: Request, earlier: Earlier) -> tuple[Request, Method]:
    """Return the request with the `earlier` settings, and the method as it was asked for, which names the job."""
    ledger = earlier.ledger
    given = None if request.method is None else as_method(request.method)
    method = _recorded_method(given, earlier)
    if np.dtype(request.dtype) not in (np.float64, np.dtype(ledger.dtype)):
        raise _conflict(earlier, f"holds {ledger.dtype}, not {np.dtype(request.dtype)}")
    restored: dict[str, Any] = {}
    for option, setting in _recorded_options(method, earlier).items():
        if _names_files(option, setting) and option.name not in request.options.steps:
            raise _conflict(earlier, f"was made with {_flag(option)}, whose file it does not hold", "Give that again")
        restored |= {} if _names_files(option, setting) else {option.name: setting}
    options = request.options.with_defaults(**restored)
    kept = replace(request, grid=_kept_grid(request.grid, earlier), method=method, dtype=ledger.dtype, options=options)
    return kept, given or (parse_spec(ledger.asked) if _is_plain(ledger.asked) else method)


def kept_plan(plan: Plan, request: Request, earlier: Earlier) -> Plan:
    """Check the plan of a `kept_request` against the `earlier` output, and give it the same tiles as far as may be."""
    ledger, stack = earlier.ledger, plan.tiling.stack
    recorded, given = _recorded_options(plan.method, earlier), json.loads(json.dumps(plan.options.settings))
    for option in OPTIONS:
        before, now = recorded.get(option) or None, given.get(option.name) or None
        if before != now and not (_names_files(option, before) and _names_files(option, now)):
            was = f"without {_flag(option)}" if before is None else f"with {_flag(option)} {json.dumps(before)}"
            raise _conflict(earlier, f"was made {was}")
    if ledger.tiling.grid.crs is None and plan.grid.crs is not None:
        raise _conflict(earlier, f"has no CRS, but these inputs are in {crs_label(plan.grid.crs)}")
    if ledger.variables and (ledger.variables, ledger.tiling.stack.dims) != (list(plan.variables), stack.dims):
        then, now = _shaped(ledger.variables, ledger.tiling), _shaped(list(plan.variables), plan.tiling)
        raise _conflict(earlier, f"holds {then}, but these inputs give {now}", "Name the same columns")

    # An edge that was cut short by the earlier grid says nothing about the tiles that the user wants.
    each = zip(ledger.tiling.tile_shape, ledger.tiling.grid.shape, plan.tiling.tile_shape, plan.grid.shape, strict=True)
    edges = [old if old < nodes or nodes == more_nodes else new for old, nodes, new, more_nodes in each]
    tiling = checked_tiling(plan.grid, edges[::-1] if request.chunks is None else request.chunks, stack)
    if tiling.tile_shape == ledger.tiling.tile_shape and stack.dims == ledger.tiling.stack.dims:
        tiling = replace(tiling, stack=replace(stack, chunk_shape=ledger.tiling.stack.chunk_shape))
    return replace(plan, tiling=tiling)


def node_offsets(grid: Grid, earlier: Grid) -> np.ndarray:
    """Return how many spacings (d,) the first node of the `earlier` grid lies beyond that of `grid`."""
    firsts = [[one.axis(axis, slice(1))[0] for axis in range(grid.ndim)] for one in (earlier, grid)]
    return np.subtract(firsts[0], firsts[1]) / grid.spacing


def _recorded_method(given: Method | None, earlier: Earlier) -> Method:
    spec = earlier.ledger.attributes["method"]
    if _is_plain(spec):
        method = parse_spec(spec)
    elif given is None or method_name(given) != spec.partition(":")[0]:
        raise _conflict(earlier, f"was made with {spec}, which a spec cannot build", "Pass that method again")
    else:  # a user's class, or settings that are arrays or functions
        texts, own = split_spec(spec)[1], method_settings(given)
        method = replace(given, **{key: parse_value(texts[key]) for key in texts if own.get(key) in _AUTOMATIC})
    if given is not None and not (_may_resolve_to(given, method) and format_spec(method) == spec):
        raise _conflict(earlier, f"was made with the method {spec}, not {format_spec(given)}")
    return method


def _is_plain(spec: str) -> bool:
    """Tell whether `parse_spec` can build the method of a recorded `spec`."""
    return "<" not in spec and ("@" in spec or spec.partition(":")[0] in METHODS)


def _may_resolve_to(given: Method, resolved: Method) -> bool:
    if each := traits_of(resolved).per_column:
        own = traits_of(given).per_column or dict.fromkeys(each, given)
        return all(name in own and _may_resolve_to(own[name], method) for name, method in each.items())
    if own_methods := traits_of(given).per_column:
        return all(_may_resolve_to(method, resolved) for method in own_methods.values())
    asked, found = method_settings(given), method_settings(resolved)
    if traits_of(given).choose is not None:  # it chooses the method too, and drops the guards that it does not need
        defaults = default_settings(type(given))
        asked = {key: text for key, text in asked.items() if text != defaults[key] and found.get(key) != "none"}
    elif type(given) is not type(resolved):
        return False
    # A count of levels is resolved too, and so is a frame that was made for another survey.
    return all(
        text in (found.get(key), *_AUTOMATIC) or key in ("levels", "frame", "merge_distance")
        for key, text in asked.items()
    )


def _recorded_options(method: Method, earlier: Earlier) -> dict[Option, Any]:
    """Pick the options from the attribute "settings", which also holds the settings of the method."""
    settings, of_method = json.loads(earlier.ledger.attributes["settings"]), method_settings(method)
    found = {option: settings.get(option.name) for option in OPTIONS}
    return {option: own for option, own in found.items() if own not in (None, of_method.get(option.name))}


def _names_files(option: Option, setting: Any) -> bool:
    """Tell whether the setting stands for files. Those are inputs, which may change."""
    return (option.is_path or option.named_paths) and setting is not None and setting not in option.keywords


def _kept_grid(wanted: Grid | GridRequest | None, earlier: Earlier) -> Grid:
    """Return the earlier grid, or a larger one on the same nodes if that is `wanted`."""
    old, wanted = earlier.ledger.tiling.grid, wanted or GridRequest()
    if not isinstance(wanted, Grid | GridRequest):
        raise InputError(f"grid is a {type(wanted).__name__}. Leave it out, since an update keeps the grid.")
    if wanted.crs is not None and not same_crs(wanted.crs, old.crs):
        raise _conflict(earlier, f"is in {crs_label(old.crs)}, not in {crs_label(wanted.crs)}")
    given = old.spacing if wanted.spacing is None else wanted.spacing
    spacing = per_axis(
        "spacing",
        given[0] if np.shape(given) == (1,) else given,
        old.ndim if isinstance(wanted, GridRequest) else wanted.ndim,
    )
    if len(spacing) != old.ndim or np.any(np.abs(np.divide(spacing, old.spacing) - 1) * old.size > _ON_A_NODE):
        raise _conflict(earlier, f"has {old}, which is not the spacing that was asked for")
    if wanted.registration != old.registration and (isinstance(wanted, Grid) or wanted.registration == "cell"):
        raise _conflict(earlier, f"has the registration {old.registration}")
    if wanted.region is None:
        return old
    grid = Grid(wanted.region, old.spacing if earlier.is_recorded else spacing, old.registration, old.crs)
    offsets = node_offsets(grid, old) if grid.ndim == old.ndim else np.array([0.5])
    whole = offsets.round()
    if np.abs(offsets - whole).max() > _ON_A_NODE or whole.min() < 0 or np.any(whole + old.size > grid.size):
        way_out = "A region must hold that one, and add whole cells to it. Leave it out"
        raise _conflict(earlier, f"has the region {region_text(old.region)}", way_out)
    return old if grid.size == old.size and earlier.is_recorded else grid


def region_text(region: Any) -> str:
    """Write a region as ``--region`` takes it."""
    return "/".join(f"{edge:.12g}" for edge in region)


def _shaped(variables: list[str], tiling: Tiling) -> str:
    return f"{', '.join(variables)} along {', '.join(tiling.dims)}"


def _flag(option: Option) -> str:
    return option.flag or f"--{option.name.replace('_', '-')}"


def _conflict(earlier: Earlier, fact: str, way_out: str = "Leave the other setting out") -> InputError:
    return InputError(
        f"{earlier.location} {fact}, and an update keeps its settings. {way_out}, or start again with --overwrite "
        "(overwrite=True in Python) in place of --update."
    )
