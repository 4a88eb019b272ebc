"""Systems from the variables of a file."""

import math
import os
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

from jaxctrl._files.names import locate
from jaxctrl._files.roles import Model, option
from jaxctrl._files.text.options import TableOptions
from jaxctrl._systems.base import System
from jaxctrl._systems.checks import read_square, require_invertible
from jaxctrl._systems.higher_order import HigherOrderSystem
from jaxctrl._systems.linear import LinearSystem
from jaxctrl._systems.second_order import SecondOrderSystem
from jaxctrl._tracing.arrays import common_dtype, read

MATRICES = ("A", "B", "C", "D", "E", "K", "M")
_SAMPLING_TIMES = ("ts", "dt")


def load_system(
    path: str | os.PathLike[str],
    name: str | None = None,
    *,
    discrete: bool | None = None,
    header: bool | None = None,
    index: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    missing: float | None = None,
    **matrices: Any,
) -> System:
    """Read a system from a .mat, .npz or JSON file, or from a folder with one file a matrix.

    The file holds A, and any of B, C and E, for Ex' = Ax + Bu; or K, and any of M, D, B and C,
    for Mx'' + Dx' + Kx = Bu. The output is y = Cx. As in `as_system`, a model with feedthrough
    (a nonzero D beside A) is loaded without its C. Names match in any letter case, and may be
    the fields of a struct. In a folder, A may be A.csv, a.txt, model.A, model_A.mtx or any other
    file that `load_matrix` reads. Matrices may be sparse, integer or complex, with up to 10⁸
    entries each, zeros included, which is 10 000 states. Nothing is unpickled.

    A file that can be read in two ways is refused, with the argument that settles it.

    Args:
        path: The file or folder.
        name: The struct or the prefix of file names that picks the model, if there are several.
        discrete: Whether the model is Ex⁺ = Ax + Bu. It must be given if the file has a nonzero
            sampling time `Ts` or `dt`, which might also be a mere step size. Otherwise time is
            continuous, unless the file has a true variable `discrete`. A discrete system keeps a
            positive sampling time as its `dt`.
        header, index, decimal, missing: As in `load_matrix`, for every matrix.
        **matrices: Any of A, B, C, D, E, K and M, in place of the file's. Each is a matrix, the
            name of another variable in the file (`D="C"` where C is the damping), or None to
            do without.

    Returns:
        A `LinearSystem`; a `HigherOrderSystem` of order one if there is an E in continuous time;
        or a `SecondOrderSystem`. Without B it has no inputs.

    Raises:
        OSError: The file cannot be opened.
        ValueError: It is damaged, ambiguous or too large, or holds no valid system.

    Example:
        >>> import jaxctrl as jc, numpy as np, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.savez(f"{folder}/spring.npz", K=[[2, -1], [-1, 2]])
        ...     print(jc.load_system(f"{folder}/spring.npz", B=[1, 0]))
        SecondOrderSystem: 4 state(s), 1 input(s), continuous time, float64
    """
    if unknown := [role for role in matrices if role not in MATRICES]:
        raise TypeError(f"load_system has no argument {unknown[0]}; use {', '.join(MATRICES)}.")
    if not isinstance(discrete, bool | np.bool_ | None):
        raise ValueError(f"discrete must be True, False or None, but is {discrete!r}.")
    model = Model(*locate(path, name), matrices, TableOptions(header, index, decimal, missing))
    build = _second_order if _is_second_order(model) else _first_order
    return build(model, _is_discrete(model) if discrete is None else bool(discrete))


def _is_second_order(model: Model) -> bool:
    chosen = [name for name in "AK" if model.chosen.get(name) is not None]
    if len(chosen) == 2:
        raise ValueError("Give A for a first-order system or K for a second-order one, not both.")
    if chosen:
        return chosen == ["K"]
    # Beside A, a K that is not square is a feedback gain.
    if model.unclaimed("A") and model.has_square("K"):
        raise ValueError(
            f"{model.path} holds both A and a square K; choose the first-order model with "
            f"{option('A', 'A')}, or the second-order one with {option('K', 'K')}."
        )
    if not (model.unclaimed("A") or model.unclaimed("K")):
        raise model.no_model()
    return not model.unclaimed("A")


def _is_discrete(model: Model) -> bool:
    if flag := model.unclaimed("discrete"):
        return bool(flag.read().any())
    for name, step in _sampling_times(model):
        raise ValueError(
            f"{model.path} has the sampling time {name} = {step:g}; if its matrices are in "
            "discrete time, so that T counts steps, pass discrete=True (--discrete), "
            "and otherwise discrete=False (--continuous)."
        )
    return False


def _sampling_times(model: Model) -> Iterator[tuple[str, Any]]:
    """Those that are not zero, with their names."""
    places = {place.casefold() + name for place in ("", model.struct) for name in _SAMPLING_TIMES}
    for variable in model.variables:
        if variable.name.casefold() not in places:
            continue
        name, variable = variable.name, model.open(variable)
        if variable.fetch and math.prod(variable.shape) == 1 and (step := variable.read().item()):
            yield name, step


def _step(model: Model) -> float | None:
    """The sampling time, if the file has one beyond doubt. MATLAB writes -1 for an unknown one."""
    try:
        (step,) = {step for _, step in _sampling_times(model)}
    except ValueError:  # There is none, they differ, or one is not a finite number.
        return None
    return step if isinstance(step, float) and step > 0 else None


def _first_order(model: Model, discrete: bool) -> System:
    _refuse_foreign(model, "M", "a first-order system, whose mass matrix is E")
    A = read_square(model.get("A"), "A")
    size = model.size = len(A.values)
    E = model.get("E")
    if E is None and "E" not in model.chosen and model.has_square("M", size):
        raise ValueError(
            f"{model.path} has M beside A; pass {option('E', 'M')} if the model is "
            f"Mx' = Ax + Bu, and otherwise {option('M', None)}."
        )
    B, C = model.input_matrix(), _output_matrix(model, model.get("D"))
    dt = _step(model) if discrete else None
    if E is None:
        return LinearSystem(A.values, B, C, discrete=discrete, dt=dt)
    # Checked here so that messages speak of the file's E, not of a coefficient A1.
    E = read_square(E, "E", size)
    dtype = common_dtype(A, E)
    require_invertible(E, dtype, "matrix E")
    system = HigherOrderSystem([-A.values.astype(dtype), E.values], B, C=C)
    if not discrete:
        return system
    solved = system.first_order()
    return LinearSystem(solved.A, solved.B, solved.C, discrete=True, dt=dt)


def _second_order(model: Model, discrete: bool) -> System:
    _refuse_foreign(model, "E", "a second-order system, whose mass is M and damping D")
    if discrete:
        raise ValueError(f"{model.path} holds a second-order model, which cannot be discrete.")
    K = read_square(model.get("K"), "K").values
    size = model.size = len(K)
    D = model.get("D")
    # Where another variable is the damping, the file's own D can only be feedthrough.
    damping, spare = model.renamed.get("D"), model.find("D")
    is_spare = damping is not None and any(damping is model.find(name) for name in "CE")
    C = _output_matrix(model, model.open(spare).read(model.missing) if spare and is_spare else None)
    # Built first, since no answer to the question below would cure a singular mass.
    system = SecondOrderSystem(K, model.input_matrix(), M=model.get("M"), D=D, C=C)
    doubtful = [name for name in "EC" if model.has_square(name, size)]
    if doubtful and D is None and "D" not in model.chosen:
        raise ValueError(
            f"{model.path} has a square {doubtful[0]} beside K; pass {option('D', doubtful[0])} "
            f"if it is the damping, or {option('D', None)} if the model is undamped."
        )
    return system


def _output_matrix(model: Model, feedthrough: Any) -> Any:
    has_feedthrough = feedthrough is not None and read(feedthrough, "D").values.any()
    return None if has_feedthrough else model.get("C")


def _refuse_foreign(model: Model, name: str, kind: str) -> None:
    if model.chosen.get(name) is not None:
        raise ValueError(f"{name} has no place in {kind}.")
