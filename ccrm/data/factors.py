"""One factor of a formula, such as x, C(g) or I(a * b): the columns that it uses, and its values.

Columns and functions are kept in separate namespaces, so a column may have any name.
"""

import ast
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from ccrm.errors import CCRMError, DataError, SpecificationError

from . import syntax
from .frequencies import counting_functions
from .labels import plain_text
from .names import MASKED, as_written, identifier, masked_name, spelling, unmask

MOST_COLUMNS = 5000
_LONGEST_REASON = 300  # characters of another library's error


class Labels(NamedTuple):
    """The values of a factor that gives dummies, with the arguments of its C()."""

    values: Any
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True


def _number(value: Any) -> Any:
    """True counts as 1 in arithmetic, where numpy would take True + True to be True."""
    return value.astype(float) if getattr(value, "dtype", None) == np.bool_ else value


def _base(value: Any) -> Any:
    """The base of a power. Python would work out 9**9**9 digit by digit."""
    return np.float64(value) if isinstance(value, int) else _number(value)


def _truth(value: Any) -> Any:
    if not np.isin(value, (0, 1)).all():
        raise ValueError("&, | and ~ need values that are 0 or 1, or comparisons in parentheses")
    return value != 0


def _comparable(value: Any) -> Any:
    if isinstance(value, pd.Series) and isinstance(value.dtype, pd.CategoricalDtype):
        return value.map(_comparable)
    return plain_text(value) if isinstance(value, str) else value


_NAMESPACE = {
    **TRANSFORMS,
    "C": Labels,
    "exp10": lambda x: 10.0**x,  # formulaic's is x**10
    **{function.__name__: function for function in (_number, _base, _truth, _comparable)},
}


def _through(function: Any, node: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(function.__name__, ast.Load()), [node], [])


def _shown(node: ast.AST) -> str:
    return as_written(ast.unparse(node))


class Factor:
    """An expression in the columns, and what its syntax shows. Making one runs none of it.

    Attributes:
        source: The expression, with its names masked.
        bare: Whether it is just a column.
        name: The column's name, or the expression as a user would write it.
        roles: For each column that it uses: "bare", "labelled" (inside C()) or "computed".
        unknown: Its parts that `syntax` does not know, and that could run any code.
        by_row: Whether its value in a row is known not to depend on the other rows given with it.
        stateful: Its calls that learn from the sample, each with its key in files of version 1.
        called: The names of its functions and methods.
        reads_text: Whether a column of text could make sense in it.
        discrete: Whether it tells whole numbers apart, and so needs all their digits.
        width: At least how many columns its numbers take.
    """

    def __init__(self, source: str) -> None:
        tree = ast.parse(source.strip(), mode="eval").body
        self.source = ast.unparse(tree)
        self.bare = isinstance(tree, ast.Name)
        self.name = unmask(self.source) if self.bare else _shown(tree)
        self.roles: dict[str, str] = {}
        self.unknown: list[str] = []
        self.by_row = True
        self.stateful: dict[str, str] = {}
        self.called: set[str] = set()
        self.reads_text = False
        self.discrete = False
        self.width = 1
        self._is_call = isinstance(tree, ast.Call) and bool(
            re.fullmatch(r"[\w.]+", ast.unparse(tree.func))
        )
        tree = self._rewrite(tree, "bare")
        self._code = compile(ast.fix_missing_locations(ast.Expression(tree)), "formula", "eval")

    @classmethod
    def column(cls, name: str) -> "Factor":
        """The column of this name, whatever characters it has."""
        return cls(identifier(name))

    def __reduce__(self) -> tuple:
        return Factor, (self.source,)

    @property
    def text(self) -> str:
        """As it is written in a formula."""
        if self.bare:
            return spelling(self.name)
        return self.name if self._is_call else f"{{{self.name}}}"

    @property
    def needs_all_rows(self) -> list[str]:
        """Its parts that could give other values piece by piece than on the whole sample."""
        return [*self.unknown, *sorted(self.called & syntax.STATEFUL)]

    def _column(self, name: str, role: str) -> ast.expr:
        if self.roles.get(name) != "computed":
            self.roles[name] = role
        return ast.Name(masked_name(name), ast.Load())

    def _note_unknown(self, node: ast.AST) -> None:
        self.unknown.append(_shown(node) or type(node).__name__)
        self.by_row = False
        self.reads_text = True

    def _rewrite(self, node: Any, role: str = "computed") -> Any:
        """Note what the node uses, and give its operators the meaning that R and Stata give."""
        match node:
            case ast.Constant():
                return node
            case ast.Name(id=name):
                return self._column(unmask(name), role)
            case ast.Call(ast.Name(id="Q"), [ast.Constant(value=str() as name)]):
                return self._column(name, "computed" if role == "bare" else role)
            case ast.Call():
                return self._call(node)
            case ast.BinOp() | ast.UnaryOp():
                return self._operation(node)
            case ast.Compare():
                return self._comparison(node)
            case ast.BoolOp():
                raise SpecificationError(
                    f"In {self.name!r}, write & for 'and' and | for 'or', with each comparison in "
                    "parentheses: I((a > 0) & (b > 0))."
                )
            case ast.Attribute(ast.Name(id="np" | "contr")):
                if not syntax.is_numpy_constant(node):
                    self._note_unknown(node)
                return node
            case ast.Attribute(attr="values"):
                node.value = self._rewrite(node.value)
                return node
            case ast.Subscript(ast.Attribute(attr="str") as text, part) if syntax.is_literal(part):
                self.reads_text = True
                text.value = self._rewrite(text.value)
                return node
        if isinstance(node, ast.expr):
            self._note_unknown(node)
        for field, child in ast.iter_fields(node):
            if isinstance(child, ast.AST):
                setattr(node, field, self._rewrite(child))
            elif isinstance(child, list):
                setattr(node, field, [item and self._rewrite(item) for item in child])
        return node

    def _comparison(self, node: ast.Compare) -> ast.expr:
        self.discrete = True
        if any(isinstance(operator, ast.In | ast.NotIn) for operator in node.ops):
            self._note_unknown(node)  # pandas looks in the index, not among the values
        node.left, *node.comparators = map(self._rewrite, [node.left, *node.comparators])
        if isinstance(node.ops[0], ast.Eq | ast.NotEq):
            self.reads_text = True
            node.left = _through(_comparable, node.left)
            node.comparators[0] = _through(_comparable, node.comparators[0])
        return node

    def _operation(self, node: Any) -> ast.expr:
        if isinstance(node.op, ast.BitXor):
            raise SpecificationError(
                f"In {_shown(node)!r}, ^ means exclusive or. Write ** for a power: I(x**2)."
            )
        if isinstance(node.op, ast.MatMult | ast.LShift):
            self._note_unknown(node)
        if isinstance(node.op, ast.Not):
            node.op = ast.Invert()
        self.discrete |= isinstance(node.op, ast.Mod | ast.FloorDiv)
        logical = isinstance(node.op, ast.BitAnd | ast.BitOr | ast.Invert)
        for side in ("left", "right") if isinstance(node, ast.BinOp) else ("operand",):
            operand = getattr(node, side)
            if logical and isinstance(operand, ast.Constant):
                raise SpecificationError(
                    f"In {self.name!r}, & and | bind more tightly than a comparison. Put each "
                    "comparison in parentheses: I((a > 0) & (b > 0))."
                )
            if logical:
                convert = _truth
            elif isinstance(node.op, ast.Pow) and side == "left":
                convert = _base
            else:
                convert = _number
            setattr(node, side, _through(convert, self._rewrite(operand)))
        return node

    def _call(self, node: ast.Call) -> ast.expr:
        shown = _shown(node)
        key_in_version_1 = MASKED.sub(lambda m: _old_identifier(unmask(m[0])), ast.unparse(node))
        name = node.func.id if isinstance(node.func, ast.Name) else ""
        arguments = syntax.row_wise(node)
        if arguments is None:
            self._note_unknown(node.func)
            arguments = syntax.RowWise(len(node.args))
        if name in syntax.WIDE:
            self._note_width(shown, syntax.declared_width(node))
        self.discrete |= name == "C"
        self._function(node)

        for position, value in enumerate(node.args):
            if position < arguments.positions:
                node.args[position] = self._input(node, value)
            else:
                node.args[position] = self._setting(node, value)
        for word in node.keywords:
            if word.arg in arguments.keywords:
                word.value = self._input(node, word.value)
            else:
                word.value = self._setting(node, word.value)
        if name in syntax.STATEFUL:
            self.stateful[shown] = key_in_version_1
            state = ast.Subscript(ast.Name("_state", ast.Load()), ast.Constant(shown), ast.Load())
            node.keywords.append(ast.keyword("_state", state))
        return node

    def _note_width(self, call: str, columns: int) -> None:
        if columns > MOST_COLUMNS:
            raise SpecificationError(
                f"{call[:100]!r} is past the limit of {MOST_COLUMNS:,} columns. Ask for fewer."
            )
        self.width = max(self.width, columns)

    def _function(self, call: ast.Call) -> None:
        """Note the name of what is called, and rewrite the object whose method it is."""
        match call.func:
            case ast.Name(id=name):
                self.reads_text |= name == "hashed"
            case ast.Attribute(attr=name) if re.fullmatch(r"(np|contr)\.[\w.]+", _shown(call.func)):
                self.reads_text |= name == "isin"
            case ast.Attribute(ast.Attribute(attr="str") as method, name) | (
                ast.Attribute(attr=name) as method
            ):
                self.reads_text = True
                method.value = self._rewrite(method.value)
            case _:
                call.func = self._rewrite(call.func)
                return
        self.called.add(name)

    def _input(self, call: ast.Call, value: ast.expr) -> ast.expr:
        """An argument that may differ by row."""
        name = _shown(call.func)
        if name == "C":
            return self._rewrite(value, "labelled")
        on_numbers = syntax.ufunc_of(call.func) and not re.search("bitwise|invert", name)
        if on_numbers or name in syntax.STATEFUL:
            return _through(_number, self._rewrite(value))
        return self._rewrite(value)

    def _setting(self, call: ast.Call, value: ast.expr) -> ast.expr:
        """An argument that is the same for all rows, such as a spline's knots."""
        name = _shown(call.func)
        is_type = name.endswith(".astype") and _shown(value) in syntax.TYPES
        if syntax.is_literal(value) or is_type or (name == "C" and syntax.is_contrast(value)):
            return value
        by_row = self.by_row
        uses_a_column = bool(Factor(ast.unparse(value)).roles)
        if uses_a_column:
            self._note_unknown(value)
        value = self._rewrite(value)
        if name in syntax.STATEFUL or name == "C" or not uses_a_column:
            self.by_row = by_row  # a state, or the levels, keep the value that it had in the fit
        return value

    def evaluate(
        self,
        values: Mapping[str, Any],
        state: dict[str, dict],
        learn: bool,
        counts: np.ndarray | None = None,
    ) -> Any:
        """A float vector, `Labels`, or formulaic's several columns.

        `learn` fills the `state`, from rows that are repeated by any `counts`.
        """
        n = len(values[next(iter(self.roles))])
        found = values[self.name] if self.bare else self._run(values, state, learn, counts)
        if hasattr(found, "__formulaic_metadata__"):
            return found
        vector: Any = found.values if isinstance(found, Labels) else found
        if np.shape(vector)[:1] != (n,):
            raise SpecificationError(f"{self.name!r} must give one value for each row. Rewrite it.")
        if isinstance(found, Labels) or np.ndim(vector) > 1:
            return found
        vector = vector if hasattr(vector, "dtype") else np.asarray(vector)
        return np.asarray(vector, float) if vector.dtype.kind in "biuf" else Labels(vector)

    def _run(
        self,
        values: Mapping[str, Any],
        state: dict[str, dict],
        learn: bool,
        counts: np.ndarray | None,
    ) -> Any:
        states = {
            call: state.setdefault(call, {}) if learn else state.get(call, state.get(old_key))
            for call, old_key in self.stateful.items()
        }
        if None in states.values():
            raise DataError(f"The fit has lost what it learnt of {self.name!r}. Fit it again.")
        # A first stage replaces the values of residual(x), once it has been fitted.
        names = {**_NAMESPACE, "residual": _number, "_state": states}
        if learn and counts is not None:
            names |= counting_functions(counts)
        names |= {masked_name(name): pd.Series(values[name], copy=False) for name in self.roles}
        try:
            with np.errstate(all="ignore"):
                return eval(self._code, names)
        except (CCRMError, MemoryError):
            raise
        except Exception as error:  # a formula runs arbitrary expressions
            reason = unmask(str(error))[:_LONGEST_REASON]
            raise DataError(f"{self.name!r} cannot be evaluated on these data: {reason}") from error


def _old_identifier(name: str) -> str:
    """The name as version 1 wrote it in the keys of its states."""
    plain = re.sub(r"\W", "_", name)
    return f"_{plain}" if name[:1].isdigit() else plain
