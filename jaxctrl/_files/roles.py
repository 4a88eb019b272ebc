"""Which of a file's variables play A, B, C and the other parts of a model."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from jaxctrl._files.formats import read_variables
from jaxctrl._files.names import absent, find, inside, list_names, pick
from jaxctrl._files.text.options import TableOptions
from jaxctrl._files.variables import Fits, Shape, Variable, is_square, printable

_LEADS = ("A", "K", "a", "k")


class Model:
    """The variables of one model in a file, with the caller's choices laid over them."""

    def __init__(
        self, path: Path, name: str | None, chosen: dict[str, Any], options: TableOptions
    ) -> None:
        self.path, self.chosen, self.missing = path, chosen, options.missing
        self.variables = read_variables(path, options)
        self._is_folder = path.is_dir()
        # The side of A or K, once that has been read.
        self.size: int | None = None
        self._opened: dict[int, Variable] = {}
        self.struct = "" if name is None else self._named_struct(name)
        self.renamed = {
            role: self._require(value) for role, value in chosen.items() if isinstance(value, str)
        }
        if name is None:
            lead = self.renamed.get("A") or self.renamed.get("K")
            self.struct = _struct_of(lead) if lead else self._only_struct()

    def find(self, name: str) -> Variable | None:
        """The model's variable of that name, in any letter case."""
        found = find(self.variables, self.struct + name, nested=False)
        # In a folder, a plain B.csv serves every model.
        return found or (find(self.variables, name, nested=False) if self._is_folder else None)

    def open(self, variable: Variable, role: str = "") -> Variable:
        if id(variable) not in self._opened:
            self._opened[id(variable)] = variable.opened(self._fits(role))
        return self._opened[id(variable)]

    def unclaimed(self, role: str) -> Variable | None:
        """The file's variable, unless the caller has spoken for it. MATLAB's [] is absent."""
        variable = None if role in self.chosen else self.find(role)
        if variable is None or any(variable is other for other in self.renamed.values()):
            return None
        opened = self.open(variable, role)
        if 0 in opened.shape and opened.fetch:
            opened.read()  # Damage to a shape must not pass for an empty matrix.
        return None if 0 in opened.shape or self._is_stray(variable, role) else opened

    def has_square(self, role: str, size: int | None = None) -> bool:
        """Whether an unclaimed variable could be a coefficient of the equation."""
        variable = self.unclaimed(role)
        if variable is None or variable.fetch is None or not is_square(variable.shape):
            return False
        return size is None or math.prod(variable.shape) == size**2

    def get(self, role: str) -> Any:
        """The matrix that plays a role, or None."""
        if role in self.renamed:
            return self.open(self.renamed[role], role).read(self.missing)
        if variable := self.unclaimed(role):
            return variable.read(self.missing)
        if self._is_folder and role not in self.chosen and not self.find(role):
            self._require_no_orphan(role)
        return self.chosen.get(role)

    def input_matrix(self) -> Any:
        B = self.get("B")
        # MAT files and lines of text turn a vector into a row.
        return B.T if isinstance(B, np.ndarray) and B.shape == (1, self.size) else B

    def no_model(self) -> ValueError:
        """Why there is neither an A nor a K."""
        members = inside(self.variables, self.struct[:-1]) if self.struct else self.variables
        if len(members) == 1 and not members[0].name:
            return ValueError(
                f"{self.path} holds one array, not a model with named matrices; put A, B and any "
                "others in one folder or file, or read it with load_matrix."
            )
        if objects := [each for each in members if each.problem.startswith("is a MATLAB")]:
            return ValueError(f"{objects[0].title} {objects[0].problem}.")
        if whole := [each.path for each in members if each.alias.endswith((".mat", ".npz"))]:
            return ValueError(
                f"{self.path} has no file named for a state matrix A or stiffness K; it holds "
                f"{list_names(members)}. Give the file with the whole model, such as {whole[0]}, "
                f"or name the state matrix, as in {option('A', whole[0].name)}."
            )
        squares = [each for each in members if each.opener or len(each.shape) == 2]
        squares = [each for each in squares if each.opener or is_square(each.shape)]
        cure = f"; name the state matrix, as in {option('A', squares[0].name)}" if squares else ""
        return ValueError(
            f"{self.path} has no state matrix A or stiffness K; "
            f"it holds {list_names(members)}{cure}."
        )

    def _fits(self, role: str) -> Fits | None:
        def fits(shape: Shape) -> bool:
            is_vector = 1 in shape and math.prod(shape) == self.size
            return is_vector or (len(shape) == 2 and shape[role == "C"] == self.size)

        is_coefficient = role in ("A", "E", "K", "M") or (role == "D" and not self.find("A"))
        return is_square if is_coefficient else fits if role in ("B", "C") else None

    def _is_stray(self, variable: Variable, role: str) -> bool:
        """Whether a small letter is something else, like the k or c of a script that builds A."""
        if variable.name.endswith(role) or len(role) > 1 or variable.alias:
            return False
        capitals = [name for name in "AK" if (lead := self.find(name)) and lead.name[-1] == name]
        if role in "AK":
            rival = self.find("K" if role == "A" else "A")
            return not _is_matrix(variable) and bool(capitals or (rival and _is_matrix(rival)))
        # To pass over an m or a d beside K would change the equation.
        if not capitals or (role in "MD" and "A" not in capitals):
            return False
        if role == "D":
            B, C = self.unclaimed("B"), self.unclaimed("C")
            entries = math.prod(variable.shape) * (self.size or 1) ** 2
            return not (B and C) or entries != math.prod(B.shape + C.shape)
        shape = variable.shape or (1,)
        return self.size not in shape or (role in "EM" and not is_square(shape))

    def _require_no_orphan(self, role: str) -> None:
        """Refuse to pass over a mass_M.csv that lies beside stiffness_K.csv."""
        models = {_struct_of(each) for each in self._leads()}
        for variable in self.variables:
            is_free = all(variable is not other for other in self.renamed.values())
            if (
                variable.name.endswith(f".{role}")
                and _struct_of(variable) not in models
                and is_free
            ):
                raise ValueError(
                    f"{variable.path} is not named like the other files of the model; pass "
                    f"{option(role, variable.alias)} if it is its {role}, or {option(role, None)}."
                )

    def _leads(self) -> list[Variable]:
        return [each for each in self.variables if each.name[len(_struct_of(each)) :] in _LEADS]

    def _require(self, name: str) -> Variable:
        if found := self.find(name) or find(self.variables, name):
            return found
        raise absent(self.path, self.variables, name)

    def _named_struct(self, name: str) -> str:
        members = [each for each in inside(self.variables, name) if each.name[len(name)] == "."]
        if members:
            return members[0].name[: len(name) + 1]
        if (found := find(self.variables, name)) is None:
            if inside(self.variables, name):
                self.variables = inside(self.variables, name)
                return self._only_struct()
            raise absent(self.path, self.variables, name)
        if not (found.fetch or found.opener):
            found.read()  # It says what it is instead.
        raise ValueError(
            f"{found.title} is one array, not a struct of matrices; "
            f"to take it as the state matrix, pass {option('A', found.name)} instead."
        )

    def _only_struct(self) -> str:
        """The prefix of the one place that has an A or a K. The top level comes first."""
        leads = self._leads()
        # A k that is a constant or a K that is a gain is no model beside a real one.
        matrices = [
            each for each in leads if each.opener or _is_matrix(each) or each.name.endswith(".A")
        ] or leads
        structs = list(dict.fromkeys(map(_struct_of, matrices)))
        if len(structs) > 1 and "" not in structs:
            names = ", ".join(printable(struct[:-1]) for struct in structs[:12])
            raise ValueError(
                f"{self.path} holds several models: {names}; {pick(self.path, structs[0][:-1])}."
            )
        return structs[0] if len(structs) == 1 else ""


def option(role: str, name: str | None) -> str:
    """A choice as it is written in Python and on the command line."""
    name = name and printable(name)
    return f"{role}={name!r} (--use {role}={name or 'none'})"


def _struct_of(variable: Variable) -> str:
    return variable.name[: variable.name.rfind(".") + 1]


def _is_matrix(variable: Variable) -> bool:
    return is_square(variable.shape) and math.prod(variable.shape) > 1
