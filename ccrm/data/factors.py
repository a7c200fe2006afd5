"""One factor of a formula, such as x, C(g) or I(a * b): the columns that it uses, and its values.

Columns and functions are kept in separate namespaces, so a column may have any name.
"""

import ast
import keyword
import re
import unicodedata
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from ccrm.errors import CCRMError, DataError, SpecificationError

from .labels import plain_text

MOST_COLUMNS = 5000
# Functions whose value in a row depends on that row alone.
_CONTRASTS = {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
_ROW_WISE = {"I", "C", "log", "log2", "log10", "exp", "exp2", "exp10", "abs", *_CONTRASTS}
_NUMPY_ROW_WISE = {"where", "clip", "round"}
# Functions that learn from the sample, and keep what they learn in a state.
STATEFUL = frozenset({"center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc"})
_WIDE = {"poly", "bs", "cr", "cs", "cc", "hashed"}
_PLAIN_SYNTAX = (
    ast.Name, ast.Constant, ast.List, ast.Tuple, ast.keyword, ast.operator, ast.unaryop, ast.cmpop,
    ast.expr_context,
)  # fmt: skip
_MASK = re.compile(r"_q([0-9a-f]+)_")
_QUOTED_OR_WORD = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`([^`]+)`|(\w+)""")


def _masked(name: str) -> str:
    return f"_q{name.encode(errors='surrogatepass').hex()}_"


def unmask(text: str, quote: str = "") -> str:
    def name(match: re.Match) -> str:
        return quote + bytes.fromhex(match[1]).decode(errors="surrogatepass") + quote

    return _MASK.sub(name, text)


def mask(text: str) -> str:
    """Spell as a plain identifier each name that Python or formulaic would misread."""

    def spelt(match: re.Match) -> str:
        if (name := match[1] or match[2]) is None:
            return match[0]
        odd = match[1] and (not name.isidentifier() or keyword.iskeyword(name))
        changes = unicodedata.normalize("NFKC", name) != name or _MASK.search(name)
        return _masked(name) if odd or changes else f" {name} " if match[1] else name

    return _QUOTED_OR_WORD.sub(spelt, text)


class Labels(NamedTuple):
    """The values of a factor that gives dummies, with the arguments of its C()."""

    values: Any
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True


def _number(value: Any) -> Any:
    """True counts as 1 in arithmetic, where numpy would take True + True to be True."""
    return value.astype(float) if getattr(value, "dtype", None) == np.bool_ else value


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
    **{function.__name__: function for function in (_number, _truth, _comparable)},
}


def _through(function: Any, node: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(function.__name__, ast.Load()), [node], [])


def _is_ufunc(name: str) -> bool:
    value = vars(np).get(name.removeprefix("np."))
    return isinstance(value, np.ufunc) and not value.signature


def _is_row_wise(name: str) -> bool:
    module, _, function = name.partition(".")
    if module == "np":
        return function in _NUMPY_ROW_WISE or _is_ufunc(name)
    return function.isalpha() if module == "contr" else name in _ROW_WISE


def _shown(node: ast.AST) -> str:
    return unmask(ast.unparse(node), "`")


class Factor:
    """`roles` maps each column that it uses to "bare", "labelled" (inside C()) or "computed"."""

    def __init__(self, masked: str, bare: bool) -> None:
        self.roles: dict[str, str] = {}
        self.functions: list[str] = []  # those that are not known to work row by row
        self.stateful: dict[str, str] = {}  # calls, and their keys in files of version 1
        self.compares = self.discrete = False
        tree = ast.Name(masked) if bare else ast.parse(masked.strip(), mode="eval").body
        self.bare = isinstance(tree, ast.Name)
        self.name = unmask(ast.unparse(tree)) if self.bare else _shown(tree)
        tree = self._rewrite(tree, "bare")
        self._code = compile(ast.fix_missing_locations(ast.Expression(tree)), "formula", "eval")

    def _column(self, name: str, role: str) -> ast.expr:
        if self.roles.get(name) != "computed":
            self.roles[name] = role
        return ast.Name(_masked(name), ast.Load())

    def _rewrite(self, node: Any, role: str = "computed") -> Any:
        """Note what the node uses, and give its operators the meaning that R and Stata give."""
        match node:
            case ast.Name(id=name):
                return self._column(unmask(name), role)
            case ast.Call(ast.Name(id="Q"), [ast.Constant(value=str() as name)]):
                return self._column(name, "computed" if role == "bare" else role)
            case ast.Call():
                return self._call(node)
            case ast.BinOp() | ast.UnaryOp():
                return self._operation(node)
            case ast.Compare(left, operators, others):
                self.discrete = True
                node.left, *node.comparators = map(self._rewrite, [left, *others])
                if isinstance(operators[0], ast.Eq | ast.NotEq):
                    self.compares, node.left = True, _through(_comparable, node.left)
                    node.comparators[0] = _through(_comparable, node.comparators[0])
                return node
            case ast.BoolOp():
                raise SpecificationError(
                    f"In {self.name!r}, write & for 'and' and | for 'or', with each comparison in "
                    "parentheses: I((a > 0) & (b > 0))."
                )
            case ast.Attribute(ast.Name(id="np" | "contr" as module), name):
                if not (
                    name in ("pi", "e", "inf", "nan") or (module == "contr" and name.isalpha())
                ):
                    self.functions.append(_shown(node))
                return node
        if not isinstance(node, _PLAIN_SYNTAX):
            self.functions.append(_shown(node) or type(node).__name__)
        for field, child in ast.iter_fields(node):
            if isinstance(child, ast.AST):
                setattr(node, field, self._rewrite(child))
            elif isinstance(child, list):
                setattr(node, field, [self._rewrite(item) for item in child])
        return node

    def _operation(self, node: Any) -> ast.expr:
        if isinstance(node.op, ast.BitXor):
            raise SpecificationError(
                f"In {_shown(node)!r}, ^ means exclusive or. Write ** for a power: I(x**2)."
            )
        if isinstance(node.op, ast.MatMult):
            self.functions.append("@")
        if isinstance(node.op, ast.Not):
            node.op = ast.Invert()
        self.discrete |= isinstance(node.op, ast.Mod | ast.FloorDiv)
        logical = isinstance(node.op, ast.BitAnd | ast.BitOr | ast.Invert)
        for side in {"left", "right", "operand"} & set(node._fields):
            if logical and isinstance(getattr(node, side), ast.Constant):
                raise SpecificationError(
                    f"In {self.name!r}, & and | bind more tightly than a comparison. Put each "
                    "comparison in parentheses: I((a > 0) & (b > 0))."
                )
        for side in ("left", "right") if isinstance(node, ast.BinOp) else ("operand",):
            operand = self._rewrite(getattr(node, side))
            setattr(node, side, _through(_truth if logical else _number, operand))
        return node

    def _call(self, node: ast.Call) -> ast.expr:
        name, shown, legacy = _shown(node.func), _shown(node), ast.unparse(node)
        if not _is_row_wise(name):
            self.functions.append(name)
        if not isinstance(node.func, ast.Name) and name.split(".")[0] not in ("np", "contr"):
            owner: Any = node.func
            if isinstance(owner, ast.Attribute):
                owner.value = self._rewrite(owner.value)
            else:
                node.func = self._rewrite(owner)
        self.discrete |= name == "C"
        numeric = name in STATEFUL or (_is_ufunc(name) and not re.search("bitwise|invert", name))

        def argument(value: Any, first: bool, option: str | None = None) -> Any:
            if name == "C" and first:
                return self._rewrite(value, "labelled")
            words = _CONTRASTS if name == "C" else ("int", "float") * name.endswith(".astype")
            if isinstance(value, ast.Name) and value.id in words:
                return value
            size = value.value if isinstance(value, ast.Constant) else 0
            counts = name in _WIDE and option in (None, "df", "degree", "levels")
            if counts and type(size) is int and size > MOST_COLUMNS:
                raise SpecificationError(
                    f"{shown!r} is past the limit of {MOST_COLUMNS:,} columns. Ask for fewer."
                )
            return _through(_number, self._rewrite(value)) if numeric else self._rewrite(value)

        node.args = [argument(value, i == 0) for i, value in enumerate(node.args)]
        for word in node.keywords:
            word.value = argument(word.value, False, word.arg)
        if name in STATEFUL:
            self.stateful[shown] = _MASK.sub(lambda m: _identifier(unmask(m[0])), legacy)
            state = ast.Subscript(ast.Name("_state", ast.Load()), ast.Constant(shown), ast.Load())
            node.keywords.append(ast.keyword("_state", state))
        return node

    def evaluate(self, values: Mapping[str, Any], state: dict[str, dict], learn: bool) -> Any:
        """A float vector, `Labels`, or formulaic's several columns. `learn` fills the `state`."""
        n, found = len(values[next(iter(self.roles))]), values.get(self.name)
        if not self.bare:
            own = {
                call: state.setdefault(call, {}) if learn else state.get(call, state.get(old))
                for call, old in self.stateful.items()
            }
            if None in own.values():
                raise DataError(f"The fit has lost what it learnt of {self.name!r}. Fit it again.")
            columns = {_masked(name): pd.Series(values[name], copy=False) for name in self.roles}
            try:
                with np.errstate(all="ignore"):
                    found = eval(self._code, {**_NAMESPACE, **columns, "_state": own})
            except (CCRMError, MemoryError):
                raise
            except Exception as error:  # a formula runs arbitrary expressions
                reason = unmask(str(error))[:300]
                raise DataError(
                    f"{self.name!r} cannot be evaluated on these data: {reason}"
                ) from error
        if hasattr(found, "__formulaic_metadata__"):
            return found
        vector: Any = found.values if isinstance(found, Labels) else found
        if np.shape(vector)[:1] != (n,):
            raise SpecificationError(f"{self.name!r} must give one value for each row. Rewrite it.")
        if isinstance(found, Labels) or np.ndim(vector) > 1:
            return found
        vector = vector if hasattr(vector, "dtype") else np.asarray(vector)
        return np.asarray(vector, float) if vector.dtype.kind in "biuf" else Labels(vector)


def _identifier(name: str) -> str:
    return "_" * name[0].isdigit() + re.sub(r"\W", "_", name)
