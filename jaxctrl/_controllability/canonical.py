"""The controllable and observable canonical forms."""

import warnings
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxctrl._controllability import verbs
from jaxctrl._linalg import factorisations
from jaxctrl._linalg.companion import Similarity, exact_similarity, rounded_similarity
from jaxctrl._systems.checks import is_singular
from jaxctrl._systems.constant import read_first_order, require_finite
from jaxctrl._systems.linear import LinearSystem
from jaxctrl._systems.summaries import is_printable, summary
from jaxctrl._tracing.arrays import epsilon, is_traced, real_dtype
from jaxctrl._tracing.compilation import compiled

# For each form: the signal that there must be one of, its matrix, and the lines of that.
_SIGNALS = {"controllable": ("input", "B", "column"), "observable": ("output", "C", "row")}


class CanonicalForm(eqx.Module):
    """A system in the coordinates w = Tx of a canonical form. Unpacks as `system, T`.

    Attributes:
        system: TAT⁻¹, TB and CT⁻¹.
        transformation: T, which takes the old state to the new one in both forms.
        inverse: T⁻¹, which takes it back.
        condition: ‖T‖₂‖T⁻¹‖₂, by which a change of coordinates can multiply a relative error.
        form: "controllable" or "observable".

    Example:
        >>> import jaxctrl as jc
        >>> form = jc.canonical_form(jc.LinearSystem([[1, -3], [4, 2]], [1, 1]))
        >>> print(form.inverse)
        [[-5.  1.]
         [ 3.  1.]]
    """

    system: LinearSystem
    transformation: Inexact[Array, "n n"]
    inverse: Inexact[Array, "n n"]
    condition: Float[Array, ""]
    form: str = eqx.field(static=True)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.system, self.transformation))

    def __str__(self) -> str:
        if not is_printable(self, self.condition) or self.condition.ndim:
            return repr(self)
        matrices = {"A": self.system.A, "B": self.system.B, "C": self.system.C}
        lines = {
            name: str(np.asarray(matrix)).replace("\n", "\n" + 13 * " ")
            for name, matrix in {**matrices, "T": self.transformation}.items()
            if matrix is not None and matrix.size
        }
        title = f"{self.form.capitalize()} canonical form, in the state w = Tx"
        return summary(title, **lines, condition=f"{self.condition:.3g}")


def canonical_form(system: Any, form: str = "controllable") -> CanonicalForm:
    """The system in the coordinates w = Tx that make A a companion matrix.

    With det(λI - A) = λⁿ + k₁λⁿ⁻¹ + … + kₙ, the controllable form has ones above the diagonal of
    A, (-kₙ, …, -k₁) in its last row, and B = (0, …, 0, 1). The observable form has the transposed
    A, and C = (0, …, 0, 1). These are Theorems 2.4.3 and 2.4.5 of Remsing's Linear Control (2006),
    the second of which is written with T⁻¹. It can be traced.

    Args:
        system: A linear system with constant matrices, continuous or discrete. The controllable
            form needs one input, and the observable form one output. Above order one, x is the
            state of `system.first_order()`.
        form: "controllable" or "observable".

    Returns:
        A `CanonicalForm`, which also unpacks as `system, T`.

    Raises:
        ValueError: If the system is not controllable (or observable), or has over about 50 states.

    Warns:
        UserWarning: If the condition of T is above 1/√eps. It tends to grow exponentially with n.

    Accuracy:
        From the first-order form, every entry is found in integer arithmetic and rounded once.
        The cost grows like n⁷, to about a second for 30 states.
        Under a trace the cost is O(n³), the error is about eps times the condition, nothing warns,
        and the result is NaN where T is singular to working precision.

    Example:
        >>> import jaxctrl as jc
        >>> system, T = jc.canonical_form(jc.LinearSystem([[1, -3], [4, 2]], [1, 1]))
        >>> print(system.A[-1], 8 * T[0])
        [-14.   3.] [-1.  1.]
    """
    if not isinstance(form, str) or form not in _SIGNALS:
        raise ValueError(f'form must be "controllable" or "observable", but is {form!r}.')
    system = read_first_order(system, "a canonical form")
    xp: Any = jnp if is_traced(system) else np
    A, B = xp.asarray(system.A), xp.asarray(system.B)
    C = np.zeros((0, len(A)), A.dtype) if system.C is None else xp.asarray(system.C)
    # The observable form is the transpose of the controllable form of the transposed system.
    if form == "observable":
        A, B, C = A.T, C.T, B.T
    _require_one_signal(B.shape[1], form)
    if xp is jnp:
        similarity, condition = _traced(A, B[:, 0], C)
    else:
        require_finite(system)
        similarity, condition = _known(A, B[:, 0], C, form)

    A, T, inverse, C = similarity
    B = np.eye(len(A), 1, 1 - len(A), dtype=A.dtype)
    if form == "observable":
        A, B, C, T, inverse = A.T, C.T, B.T, inverse.T, T.T
    dt = getattr(system, "dt", None)
    result = LinearSystem(A, B, C if len(C) else None, discrete=system.discrete, dt=dt)
    T, inverse, condition = jax.device_put((T, inverse, condition))
    return CanonicalForm(result, T, inverse, condition, form)


def _require_one_signal(count: int, form: str) -> None:
    signal, matrix, line = _SIGNALS[form]
    if count != 1:
        cure = f"keep one {line} of {matrix}" if count else f"give it a matrix {matrix}"
        note = " (a model with feedthrough is read without its C)" * (matrix == "C" and not count)
        raise ValueError(
            f"The {form} canonical form needs exactly one {signal}, but the system has {count}; "
            f"{cure}{note}."
        )


def _known(A: np.ndarray, b: np.ndarray, C: np.ndarray, form: str) -> tuple[Similarity, Any]:
    similarity, eps = exact_similarity(A, b, C), epsilon(A.dtype)
    report = "controllability" if form == "controllable" else "observability"
    refusal = f"has no {form} canonical form; `{report}(system)` names the modes at fault."
    if similarity is None:
        raise ValueError(f"The system is not {form}, so it {refusal}")
    sizes = [abs(M).max(axis) for M in similarity[1:3] for axis in (0, 1)]
    if not (all(np.isfinite(M).all() for M in similarity) and np.all(sizes)):
        raise ValueError(
            f"The canonical form is beyond the range of {A.dtype}; choose a unit of time in which "
            "the eigenvalues are nearer to 1."
        )
    with np.errstate(over="ignore"):
        condition = np.linalg.norm(similarity[1], 2) * np.linalg.norm(similarity[2], 2)
    if condition > eps**-0.5:
        # Rounding the entries of an uncontrollable system usually makes it controllable.
        if not verbs.controllability(LinearSystem(A, b)).controllable:
            raise ValueError(
                f"The system is within rounding of one that is not {form} and {refusal}"
            )
        lost = "all" if condition * eps > 1 else f"{np.log10(condition):.0f}"
        warnings.warn(
            f"The transformation to the {form} canonical form is ill-conditioned: its condition "
            f"number is {condition:.1e}, so computing in that form can lose {lost} digits. "
            "Keep the original coordinates for numerical work.",
            stacklevel=3,
        )
    return similarity, np.asarray(condition, real_dtype(A.dtype))


@compiled()
def _traced(A: Any, b: Any, C: Any) -> tuple[Similarity, Array]:
    similarity = rounded_similarity(A, b, C)
    forward, inverse = lax.stop_gradient(similarity[1:3])
    condition = factorisations.svd(forward)[1][0] * factorisations.svd(inverse)[1][0]
    # A factor rather than a choice, so that the derivatives are NaN too.
    mark = jnp.where(is_singular(inverse), jnp.nan, jnp.ones_like(condition))
    return jax.tree.map(lambda part: part * mark, (similarity, condition))
