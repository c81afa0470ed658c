"""Which formulas are only data: columns, arithmetic, formulaic's transforms and NumPy's elementwise maths."""

import ast
import builtins
import re
from collections.abc import Collection
from contextlib import suppress

import numpy as np

from bayesnuis.nuisance.guards import seeded_globals
from bayesnuis.nuisance.model.formula_size import python_of

_TRANSFORMS = {
    "C", "I", "Q", "abs", "bs", "cc", "center", "cr", "cs", "exp", "exp10", "exp2", "hashed", "lag", "log", "log10",
    "log2", "poly", "scale", "standardize", "Diff", "Helmert", "Poly", "Sum", "Treatment",
}  # fmt: skip
_NUMPY = {"around", "clip", "digitize", "isin", "nan_to_num", "round", "sinc", "where", "e", "inf", "nan", "pi"}
_CONTRASTS = {"SAS", "custom", "diff", "helmert", "poly", "sum", "treatment"}
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr, ast.BitXor)
_COLLECTIONS = (ast.List, ast.Tuple, ast.Dict)


def code_in(formula: str, columns: Collection[object]) -> str | None:
    """The first part that is more than data, if any. ``columns`` may share a name with one of Python's functions."""
    from formulaic.parser import DefaultFormulaParser

    with seeded_globals([0]):
        try:
            tokens = list(DefaultFormulaParser().get_tokens(formula.rpartition("~")[2]))
        except Exception:  # it cannot be parsed, so it cannot be run, and the analysis will say why
            return None
        for piece in (token.token for token in tokens if token.kind.name == "PYTHON"):
            with suppress(Exception):  # what cannot be judged counts as code
                if _is_data(python_of(piece).body, columns):
                    continue
            return piece
    return None


def _is_data(node: ast.AST | None, columns: Collection[object]) -> bool:
    parts: list[ast.expr | None]
    match node:
        case ast.Constant(value=value):
            # formulaic pastes a transform's text into code of its own, which a quotation mark could break out of.
            return not isinstance(value, bytes) and not re.search(r"[\"'`\\]", value if isinstance(value, str) else "")
        case ast.Name(id=name):
            return not name.startswith("__") and (name in columns or not hasattr(builtins, name))
        case ast.Attribute(value=ast.Name(id="np"), attr=name):
            elementwise = isinstance(vars(np).get(name), np.ufunc) and vars(np)[name].signature is None
            return elementwise or name in _NUMPY
        case ast.Attribute(value=ast.Name(id="contr"), attr=name):
            return name in _CONTRASTS
        case ast.Call(func=function, args=arguments, keywords=keywords):
            known = _is_data(function, ()) if isinstance(function, ast.Attribute) else _name(function) in _TRANSFORMS
            if not known or any(own.arg in (None, "out") or str(own.arg).startswith("_") for own in keywords):
                return False
            parts = [*arguments, *(own.value for own in keywords)]
        case ast.BinOp(left=left, op=operator, right=right):
            if not isinstance(operator, _ARITHMETIC) or _may_be_vast(node):
                return False
            parts = [left, right]
        case ast.UnaryOp(operand=operand):
            parts = [operand]
        case ast.Compare(left=left, comparators=others):
            parts = [left, *others]
        case ast.List(elts=items) | ast.Tuple(elts=items):
            parts = [*items]
        case ast.Dict(keys=keys, values=values):
            parts = [*keys, *values]
        case _:
            return False
    return all(_is_data(part, columns) for part in parts)


def _name(node: ast.expr) -> str:
    return node.id if isinstance(node, ast.Name) else ""


def _may_be_vast(node: ast.BinOp) -> bool:
    """Python's own integers, texts and lists can fill memory, as in 9**9**9 and "a" * 10**10. Columns cannot."""
    left, right = _unwrapped(node.left), _unwrapped(node.right)
    if any(isinstance(own, _COLLECTIONS) or isinstance(getattr(own, "value", 0), str) for own in (left, right)):
        return True
    if not isinstance(node.op, ast.Pow):
        return False
    small = all(isinstance(own, ast.Constant) and abs(own.value or 0) <= 1e6 for own in (left, right))  # type: ignore[arg-type]
    return not (_has_column(left) or _has_column(right) or (small and abs(right.value) <= 100))  # type: ignore[attr-defined]


def _unwrapped(node: ast.expr) -> ast.expr:
    """Without signs, or the I() that changes nothing."""
    while True:
        if isinstance(node, ast.UnaryOp):
            node = node.operand
        elif isinstance(node, ast.Call) and _name(node.func) == "I" and (node.args or node.keywords):
            node = node.args[0] if node.args else node.keywords[0].value
        else:
            return node


def _has_column(node: ast.expr) -> bool:
    """Or anything else that NumPy or a division has made a float."""
    parts = list(ast.walk(node))
    named = any(isinstance(own, ast.Name) and own.id not in ("I", "abs") for own in parts)
    return named or (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div))
