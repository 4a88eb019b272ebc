"""Systems from the variables of a file."""

import os
from typing import Any

import numpy as np

from jaxctrl._files.formats import read_variables
from jaxctrl._files.variables import Variable, as_path, list_names
from jaxctrl._linalg.arrays import common_dtype, read
from jaxctrl._systems.base import System
from jaxctrl._systems.checks import read_square, require_invertible
from jaxctrl._systems.higher_order import HigherOrderSystem
from jaxctrl._systems.linear import LinearSystem
from jaxctrl._systems.second_order import SecondOrderSystem

MATRICES = ("A", "B", "C", "D", "E", "K", "M")
_SAMPLING_TIMES = ("ts", "dt")


def load_system(
    path: str | os.PathLike[str], *, discrete: bool | None = None, **matrices: Any
) -> System:
    """Read a system from a .mat file (versions 4 to 7) or a .npz file.

    The file holds A, and any of B, C and E, for Ex' = Ax + Bu; or K, and any of M, D, B and C,
    for Mx'' + Dx' + Kx = Bu. The output is y = Cx. As in `as_system`, a model with feedthrough
    (a nonzero D beside A) is loaded without its C. Matrices may be sparse, integer or complex,
    with up to 10⁸ entries each, zeros included. Nothing is unpickled.

    A file that can be read in two ways is refused, with the argument that settles it.

    Args:
        path: The file.
        discrete: Whether the model is Ex⁺ = Ax + Bu. It must be given if the file has a nonzero
            sampling time `Ts` or `dt`, which might also be a mere step size. Otherwise time is
            continuous, unless the file has a true variable `discrete`.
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
    if unknown := [name for name in matrices if name not in MATRICES]:
        raise TypeError(f"load_system has no argument {unknown[0]}; use {', '.join(MATRICES)}.")
    if not isinstance(discrete, bool | np.bool_ | None):
        raise ValueError(f"discrete must be True, False or None, but is {discrete!r}.")
    model = _Model(path, matrices)
    build = _second_order if _is_second_order(model) else _first_order
    return build(model, _is_discrete(model) if discrete is None else bool(discrete))


class _Model:
    """A file's variables, with the caller's choices laid over them."""

    def __init__(self, path: str | os.PathLike[str], chosen: dict[str, Any]) -> None:
        self.path, self.chosen = as_path(path), chosen
        self.variables = read_variables(self.path)
        self.renamed = [value for value in chosen.values() if isinstance(value, str)]
        if missing := [name for name in self.renamed if name not in self.variables]:
            raise ValueError(
                f"{self.path} has no variable {missing[0]}; it holds {list_names(self.variables)}."
            )

    def unclaimed(self, name: str) -> Variable | None:
        """The file's variable, unless the caller has spoken for it. MATLAB's [] is absent."""
        variable = self.variables.get(name)
        if variable is None or name in self.chosen or name in self.renamed:
            return None
        return None if 0 in variable.shape else variable

    def has_square(self, name: str, size: int | None = None) -> bool:
        """Whether an unclaimed variable could be a coefficient of the equation."""
        variable = self.unclaimed(name)
        if variable is None or variable.fetch is None:
            return False
        shape = (1, 1) if variable.shape in ((), (1,)) else variable.shape
        return shape == (size or shape[0],) * 2

    def get(self, name: str) -> Any:
        """The matrix that plays a role, or None."""
        if variable := self.unclaimed(name):
            return variable.read()
        value = self.chosen.get(name)
        return self.variables[value].read() if isinstance(value, str) else value

    def input_matrix(self, size: int) -> Any:
        B = self.get("B")
        # MAT files and lines of text turn a vector into a row.
        return B.T if isinstance(B, np.ndarray) and B.shape == (1, size) else B

    def output_matrix(self, feedthrough: Any) -> Any:
        has_feedthrough = feedthrough is not None and read(feedthrough, "D").values.any()
        return None if has_feedthrough else self.get("C")


def _is_second_order(model: _Model) -> bool:
    chosen = [name for name in "AK" if model.chosen.get(name) is not None]
    if len(chosen) == 2:
        raise ValueError("Give A for a first-order system or K for a second-order one, not both.")
    if chosen:
        return chosen == ["K"]
    # Beside A, a K that is not square is a feedback gain.
    if model.unclaimed("A") and model.has_square("K"):
        raise ValueError(
            f"{model.path} holds both A and a square K; choose the first-order model with "
            f"{_option('A', 'A')}, or the second-order one with {_option('K', 'K')}."
        )
    if not (model.unclaimed("A") or model.unclaimed("K")):
        raise ValueError(
            f"{model.path} has no state matrix A or stiffness K; "
            f"it holds {list_names(model.variables)}."
        )
    return not model.unclaimed("A")


def _is_discrete(model: _Model) -> bool:
    if flag := model.unclaimed("discrete"):
        return bool(flag.read().any())
    for name, variable in model.variables.items():
        is_number = variable.fetch and all(side == 1 for side in variable.shape)
        if name.lower() in _SAMPLING_TIMES and is_number and (step := variable.read().item()):
            raise ValueError(
                f"{model.path} has the sampling time {name} = {step:g}; if its matrices are in "
                "discrete time, so that T counts steps, pass discrete=True (--discrete), "
                "and otherwise discrete=False (--continuous)."
            )
    return False


def _first_order(model: _Model, discrete: bool) -> System:
    _refuse_foreign(model, "M", "a first-order system, whose mass matrix is E")
    A, E = read_square(model.get("A"), "A"), model.get("E")
    size = len(A.values)
    if E is None and "E" not in model.chosen and model.has_square("M", size):
        raise ValueError(
            f"{model.path} has M beside A; pass {_option('E', 'M')} if the model is "
            f"Mx' = Ax + Bu, and otherwise {_option('M', None)}."
        )
    B, C = model.input_matrix(size), model.output_matrix(model.get("D"))
    if E is None:
        return LinearSystem(A.values, B, C, discrete=discrete)
    # Checked here so that messages speak of the file's E, not of a coefficient A1.
    E = read_square(E, "E", size)
    dtype = common_dtype(A, E)
    require_invertible(E, dtype, "matrix E")
    system = HigherOrderSystem([-A.values.astype(dtype), E.values], B, C=C)
    if not discrete:
        return system
    solved = system.first_order()
    return LinearSystem(solved.A, solved.B, solved.C, discrete=True)


def _second_order(model: _Model, discrete: bool) -> System:
    _refuse_foreign(model, "E", "a second-order system, whose mass is M and damping D")
    if discrete:
        raise ValueError(f"{model.path} holds a second-order model, which cannot be discrete.")
    K, D = read_square(model.get("K"), "K").values, model.get("D")
    size = len(K)
    # Where another variable is the damping, the file's own D can only be feedthrough.
    spare = model.variables.get("D") if {"C", "E"} & set(model.renamed) else None
    C = model.output_matrix(spare.read() if spare and "D" not in model.renamed else None)
    # Built first, since no answer to the question below would cure a singular mass.
    system = SecondOrderSystem(K, model.input_matrix(size), M=model.get("M"), D=D, C=C)
    doubtful = [name for name in "EC" if model.has_square(name, size)]
    if doubtful and D is None and "D" not in model.chosen:
        raise ValueError(
            f"{model.path} has a square {doubtful[0]} beside K; pass {_option('D', doubtful[0])} "
            f"if it is the damping, or {_option('D', None)} if the model is undamped."
        )
    return system


def _refuse_foreign(model: _Model, name: str, kind: str) -> None:
    if model.chosen.get(name) is not None:
        raise ValueError(f"{name} has no place in {kind}.")


def _option(role: str, name: str | None) -> str:
    """A choice as it is written in Python and on the command line."""
    return f"{role}={name!r} (--use {role}={name or 'none'})"
