"""The expressions in a formula. They are interpreted here and never handed to Python, so a formula
from a run folder or another machine can call the listed functions and nothing else.
"""

import ast
import operator
import re
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from fedlangevin.data.text import canonical
from fedlangevin.errors import InputError
from fedlangevin.regression import bases, factors
from fedlangevin.regression.factors import called
from fedlangevin.tables.rows import as_labels

_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")
} | {"I": np.positive, "offset": np.positive}
_STEPS: dict[str, Callable[..., Any]] = {"floor": np.floor, "ceiling": np.ceil, "trunc": np.trunc}
_OF_TWO: dict[str, Callable[..., Any]] = {"pmax": np.maximum, "pmin": np.minimum}
_TRUTHS = {"TRUE": True, "FALSE": False}
_FITTED = ("center", "scale", "standardize")
_QUOTED = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"")
_OPERATORS: dict[type, Callable[..., Any]] = {
    **{ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply},
    **{ast.Div: np.divide, ast.Pow: np.power, ast.USub: np.negative},
    **{ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge},
    **{ast.And: np.logical_and, ast.Or: np.logical_or, ast.Not: np.logical_not},
}
_IN_PYTHON = {
    r"\^": "**",
    r"&&?": " and ",
    r"\|\|?": " or ",
    r"!(?!=)": " not ",
    r"%in%(?=\s*c\()": " in ",
    r"\bBoundary\.knots\b": "Boundary_knots",
    r"\binclude\.lowest\b": "include_lowest",
}
"""R's operators and names in Python. Python's own ^, & and | have other precedences than R's."""

Columns = Callable[[str], np.ndarray]
"""A function that returns a named column's values: floats, or labels as objects."""


class Expression:
    """One variable of a formula, such as `age`, `log(dose)` or `C(stage)`, parsed and checked."""

    def __init__(self, text: str, is_name: bool = False) -> None:
        self.text, self.columns, self.fitted = text, set[str](), list[ast.expr]()
        self._quoted = [text] if is_name else re.findall("`([^`]*)`", text)
        source = "_0_" if is_name else text
        for index, name in enumerate(self._quoted):
            source = source.replace(f"`{name}`", f"_{index}_")
        try:
            self._tree = ast.parse(in_python(source).strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            raise InputError(f"The formula's {text!r} is not an expression. Correct it.") from error
        self.is_factor = called(self._tree) in factors.CALLS
        self._tree, self.declared = factors.unwrapped(self._tree, text)
        self.parts: list[ast.expr] = []
        """Its conditions and computed summands, each of which could single out a row."""
        self.basis: bases.Basis | None = None
        """Its spline, `poly` or `cut`, if any. `values` then evaluates that call's argument."""
        if (
            isinstance(call := self._tree, ast.Call)
            and called(call) in bases.ARGUMENTS
            and call.args
        ):
            self.basis, self._tree = bases.parsed(called(call), call, text), call.args[0]
            self.fitted.append(self._tree)
            self.is_factor = False
        self.is_smooth = not self.is_factor and not self.is_cut
        """Whether it has a derivative with respect to its columns."""
        self._inspect(self._tree, self.basis is not None)

    @property
    def is_cut(self) -> bool:
        return self.basis is not None and self.basis.kind == "cut"

    @property
    def is_condition(self) -> bool:
        tree = self._tree
        inner = tree.args[0] if isinstance(tree, ast.Call) and called(tree) == "I" else tree
        return isinstance(inner, ast.Compare | ast.BoolOp)

    @property
    def argument(self) -> str:
        """The text of the expression inside a spline's or a factor's call."""
        text = ast.unparse(self._tree)
        if not self._quoted:
            return text
        return re.sub(r"\b_(\d+)_\b", lambda m: self._quoted[int(m[1])], text)

    @property
    def column(self) -> str | None:
        """The column's name if the expression is a single column, even inside `C()`, or None."""
        return None if self.basis else self._column(self._tree)

    @property
    def label(self) -> str:
        """Its name in a table of coefficients: `C(cp, 4)` is `cp`."""
        if self.is_factor:
            return self.argument
        return self.text

    def key(self, node: ast.expr) -> str:
        """Return the key under which a design stores the moments of this part."""
        return f"{self.text}: {ast.unparse(node)}"

    def values(
        self,
        columns: Columns,
        moments: dict[str, Any],
        node: ast.expr | None = None,
        keeps_case: bool = False,
    ) -> Any:
        """Evaluate the expression, or the part `node` of it, on these columns.

        `moments` has the mean and standard deviation of whatever is centred or scaled.
        """
        node = node or self._tree

        def of(child: ast.expr) -> Any:
            return self.values(columns, moments, child, keeps_case)

        def number(child: ast.expr) -> Any:
            if np.asarray(value := of(child)).dtype.kind != "f":
                raise InputError(
                    f"The formula's {self.text!r} does arithmetic on text. Correct it."
                )
            return value

        def are_equal(left: ast.expr, right: ast.expr) -> Any:
            one, other = (_as_text(of(side)) for side in (left, right))
            if (truth := _truth(right)) is not None:
                return np.isin(one, ("1", "true", "t") if truth else ("0", "false", "f"))
            return one == other

        if (truth := _truth(node)) is not None:
            return np.float64(truth)
        if (name := self._column(node)) is not None:
            return columns(name)
        with np.errstate(all="ignore"):
            match node:
                case ast.Constant(str(text)):
                    return text.strip() if keeps_case else canonical(text)
                case ast.Constant(value):
                    return np.float64(value)  # type: ignore[arg-type]
                case ast.UnaryOp(op, operand):
                    return np.asarray(_OPERATORS[type(op)](number(operand)), float)
                case ast.BoolOp(op, sides):
                    return np.asarray(reduce(_OPERATORS[type(op)], map(number, sides)), float)
                case ast.BinOp(left, op, right):
                    return _OPERATORS[type(op)](number(left), number(right))
                case ast.Compare(left, [ast.Eq() | ast.NotEq() as op], [right]):
                    return np.asarray(are_equal(left, right) == isinstance(op, ast.Eq), float)
                case ast.Compare(left, [ast.In()], [ast.Call(_, items)]):
                    matches = (are_equal(left, item) for item in items)
                    return np.asarray(reduce(np.logical_or, matches), float)
                case ast.Compare(left, [op], [right]):
                    return np.asarray(_OPERATORS[type(op)](number(left), number(right)), float)
                case ast.Call(_, [argument]) if called(node) in _FITTED:
                    mean, std = moments[self.key(argument)]
                    return (number(argument) - mean) / (1 if called(node) == "center" else std or 1)
                case ast.Call(_, [argument]):
                    return (_ELEMENTWISE | _STEPS)[called(node)](number(argument))
                case ast.Call(_, [left, right]):
                    return _OF_TWO[called(node)](number(left), number(right))
                case ast.Call(_, [condition, yes, no]):
                    options = of(yes), of(no)
                    if any(np.asarray(option).dtype.kind != "f" for option in options):
                        options = _as_text(options[0]), _as_text(options[1])
                    return np.where(number(condition) != 0, *options)
        raise AssertionError(node)

    def _column(self, node: ast.expr) -> str | None:
        """Return the column that a node names, or None. As in R, a name may hold dots."""
        is_name = isinstance(node, ast.Name | ast.Attribute) and _truth(node) is None
        if is_name and re.fullmatch(r"[\w.]+", name := ast.unparse(node)):
            quoted = re.fullmatch(r"_(\d+)_", name) if self._quoted else None
            return canonical(self._quoted[int(quoted[1])] if quoted else name)
        return None

    def _inspect(self, node: ast.expr, is_fitted: bool = False, is_shrunk: bool = False) -> None:
        """Record a node's columns and parts, and refuse anything that a formula may not use.

        `is_shrunk` says that the node is inside a logarithm or a root, which shrinks its extremes.
        """
        if (name := self._column(node)) is not None:
            self.columns.add(name)
            return
        if is_condition := isinstance(node, ast.Compare | ast.BoolOp):
            self.parts.append(node)
        self.is_smooth &= not is_condition and called(node) not in (*_STEPS, "ifelse")
        children: list[ast.expr]
        match node:
            case ast.BoolOp(_, sides):
                children = sides
            case ast.Constant(int() | float() | str()) | ast.Name():
                children = []
            case ast.Compare(left, [ast.In()], [ast.Call(ast.Name("c"), [_, *_] as items, [])]) if (
                not isinstance(left, ast.BinOp | ast.UnaryOp)  # R would bind these less tightly.
            ):
                children = [left, *items]
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                children = [operand]
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if type(op) in (
                *_OPERATORS,
                ast.Eq,
                ast.NotEq,
            ):
                children = [left, right]
            case ast.Call(_, [argument], []) if called(node) in _ELEMENTWISE | _STEPS:
                children = [argument]
                is_shrunk |= called(node).startswith(("log", "sqrt"))
            case ast.Call(_, [_, _] as arguments, []) if called(node) in _OF_TWO:
                children = arguments
            case ast.Call(ast.Name("ifelse"), [_, _, _] as arguments, []):
                children = arguments
            case ast.Call(_, [argument], []) if called(node) in _FITTED and not is_fitted:
                children, is_fitted = [argument], True
                self.fitted.append(argument)
            case _:
                raise InputError(
                    f"The formula cannot use {ast.unparse(node)!r}. It has arithmetic; "
                    "comparisons; &, | and !; (x %in% c(1, 2)); ifelse, pmax and pmin; "
                    f"{', '.join([*_ELEMENTWISE, *_STEPS, *_FITTED])} of one argument; and as "
                    "whole terms, C(column, baseline), ns, bs, poly and cut."
                )
        is_sum = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub)
        for child in children:
            if is_sum and not is_shrunk and isinstance(child, ast.BinOp | ast.Call):
                self.parts.append(child)
            self._inspect(child, is_fitted, is_shrunk)


def in_python(text: str) -> str:
    """Translate R's operators and argument names into Python's."""
    for pattern, word in _IN_PYTHON.items():
        text = replaced(text, pattern, word)
    return text


def replaced(text: str, pattern: str, new: str | Callable[[str], str]) -> str:
    """Replace `pattern` outside quotes. If `new` is a function, it gets the matched text."""

    def replacement(found: re.Match[str]) -> str:
        return found[1] or (new if isinstance(new, str) else new(found[0]))

    return re.sub(f"({_QUOTED.pattern})|{pattern}", replacement, text)


def without_quotes(text: str) -> str:
    """Return the text with each quoted part overwritten by letters, so that positions are kept."""
    return _QUOTED.sub(lambda m: "q" * len(m[0]), text)


def _truth(node: ast.expr) -> bool | None:
    if isinstance(node, ast.Constant) and isinstance(node.value, bool):
        return node.value
    return _TRUTHS.get(node.id) if isinstance(node, ast.Name) else None


def _as_text(value: Any) -> Any:
    if np.asarray(value).dtype.kind != "f":
        return value
    return as_labels(value) if np.ndim(value) else as_labels(np.array([value]))[0]
