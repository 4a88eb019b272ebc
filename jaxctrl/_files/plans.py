"""Plans as tables of t, u and x."""

import functools
import os
import warnings
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jaxctrl._files.samples import Samples, require_single, sample, sample_at
from jaxctrl._files.variables import MOST_ENTRIES, as_path
from jaxctrl._files.writing import (
    TABLE_ENDINGS,
    Writer,
    array_writer,
    check_destination,
    write_files,
)
from jaxctrl._plans.plan import Plan
from jaxctrl._plans.status import Status
from jaxctrl._systems.base import System
from jaxctrl._systems.times import read_sample_times, read_times

_FORMAT_VERSION = 1


def save_plan(plan: Plan, path: str | os.PathLike[str], *, times: Any = None) -> None:
    """Save a plan's times t, inputs u and states x, with every digit.

    A .csv file has a header and the columns t, u1, …, x1, …, which are pairs such as u1_real and
    u1_imag if the plan is complex. A .npz or .mat file has the arrays t, u and x, with time on
    the first axis, and the plan's summary figures, with `cost` if it was given one and
    `violation` if it has constraints. Above order one x is the position. An existing file is
    replaced only once the new one is complete.

    Args:
        plan: A result of `steer`. A failed plan cannot go in a .csv file, which has no place to
            say that it failed.
        path: The file, whose ending chooses the format.
        times: The times to save. By default, every step in discrete time. In continuous time,
            enough that straight lines between them follow u to about 0.1 % of its largest value
            and x to 1 %: evenly spaced if 4001 suffice, else closer where the plan is fast.

    Example:
        >>> import jaxctrl as jc, numpy as np, tempfile
        >>> plan = jc.steer(jc.SecondOrderSystem(0, 1), 0, [1, 0], 1)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jc.save_plan(plan, f"{folder}/plan.csv", times=[0.25, 0.75])
        ...     print(np.loadtxt(f"{folder}/plan.csv", delimiter=",", skiprows=1))
        [[ 0.25     3.       0.15625]
         [ 0.75    -3.       0.84375]]
    """
    if not isinstance(plan, Plan):
        raise ValueError(f"save_plan needs a plan from steer, but got a {type(plan).__name__}.")
    require_single(plan)
    path = as_path(path)
    check_destination(path, TABLE_ENDINGS)
    if path.suffix.lower() == ".csv" and not plan.ok:
        raise ValueError("This plan failed, which a .csv file cannot record; use .npz or .mat.")
    samples = sample(plan) if times is None else sample_at(plan, _read_times(plan, times))
    write_files({path: plan_writer(plan, samples, path)})


def plan_writer(plan: Plan, samples: Samples, path: Path) -> Writer:
    """What writes the plan in the format of `path`."""
    if not samples.resolved and plan.system.discrete:
        # Unlike a picture, a table with steps left out is of no use.
        check_table_size(plan.system, int(plan.T) + 1)
        samples = sample_at(plan, np.arange(int(plan.T) + 1))
    if not samples.resolved:
        warnings.warn(
            f"The plan changes too fast for the {len(samples.t)} samples in {path}; "
            "choose more with times= (--samples).",
            stacklevel=3,
        )
    if path.suffix.lower() == ".csv":
        return functools.partial(_write_csv, samples)
    arrays = {"t": samples.t, "u": samples.u, "x": samples.x, **summary(plan)}
    arrays["format_version"] = _FORMAT_VERSION
    return array_writer(arrays, path)


def check_table_size(system: System, rows: int) -> None:
    if rows * (1 + system._inputs + system._size) > MOST_ENTRIES:
        raise ValueError(
            f"A table of {rows:,} rows is over the limit of {MOST_ENTRIES:,} entries; "
            "save fewer times, or shorten the horizon."
        )


def summary(plan: Plan) -> dict[str, Any]:
    """A plan's figures as plain Python values."""
    figures = ("ok", "T", "energy", "input_energy", "miss", "tol", "condition", "iterations")
    figures += ("cost",) if plan._has_cost else ()
    figures += () if plan._constraints is None else ("violation",)
    return {
        **{name: np.asarray(getattr(plan, name)).tolist() for name in figures},
        "status": Status(int(plan.status)).name.lower(),
        "discrete": plan.system.discrete,
    }


def _read_times(plan: Plan, times: Any) -> np.ndarray:
    if read_times(plan.system, times, "times").values.size == 0:
        raise ValueError("times is empty; give at least one time, or leave it out.")
    return np.atleast_1d(read_sample_times(plan.system, times, plan.T))


def _write_csv(samples: Samples, stream: BinaryIO) -> None:
    values = np.hstack([samples.u, samples.x])
    names = [f"u{k + 1}" for k in range(samples.u.shape[1])]
    names += [f"x{k + 1}" for k in range(samples.x.shape[1])]
    if np.iscomplexobj(values):
        names = [f"{name}_{part}" for name in names for part in ("real", "imag")]
        values = np.stack([np.real(values), np.imag(values)], axis=-1).reshape(len(values), -1)
    table, header = np.column_stack([samples.t, values]), ",".join(["t", *names])
    np.savetxt(stream, table, fmt="%.17g", delimiter=",", header=header, comments="")
