"""How many columns a formula would make, worked out before it is expanded."""

import ast
import math
from collections.abc import Iterator
from contextlib import suppress
from functools import reduce
from itertools import combinations, product
from typing import Any

import pandas as pd

_MOST_TERMS = 20_000
_MOST_PRODUCTS = 2 * 10**6  # formulaic tries every one, to raise a sum to a power
_SIZED = {"bs", "cc", "cr", "cs", "poly", "hashed"}

Terms = set[frozenset[str]]


class _TooManyError(Exception):
    pass


def least_columns(right: str, frame: pd.DataFrame, limit: int) -> float:
    """A lower bound; infinite if the terms are too many to list. A faulty formula raises formulaic's own error."""
    from formulaic.parser import DefaultFormulaParser

    parser = DefaultFormulaParser()
    tokens = {token.token: token for token in parser.get_tokens(right) if token.kind.name in ("NAME", "PYTHON")}
    try:
        terms = _terms(parser.get_ast(right), [str(name) for name in frame])
    except _TooManyError:
        return math.inf
    if len(terms) > limit:
        return len(terms)
    widths = {name: _width(name, tokens.get(name), frame, limit) for name in frozenset().union(*terms)}
    # A term's categories make all their combinations, though lower terms may hold some of them.
    widest = max((math.prod(widths[name][0] for name in term) for term in terms), default=0)
    return max(widest - 1, sum(math.prod(widths[name][1] for name in term) for term in terms))


def _terms(node: Any, columns: list[str]) -> Terms:
    """Each is the set of its factors."""
    chain = []
    while hasattr(node, "operator") and node.operator.symbol == "+" and len(node.args) == 2:  # too deep to recurse
        node, last = node.args
        chain.append(last)
    if chain:
        return _checked(set().union(*(_terms(own, columns) for own in (node, *chain))))
    if not hasattr(node, "operator"):
        return set() if node is None or node.kind.name == "VALUE" else {frozenset([node.token])}

    symbol, sides = node.operator.symbol, [_terms(side, columns) for side in node.args]
    if symbol == ".":
        return {frozenset([name]) for name in columns}
    if len(sides) != 2:
        return set() if symbol == "-" else set().union(*sides)
    left, right = sides[::-1] if symbol == "in" else sides
    if symbol in ("**", "^"):
        return _power(left, str(getattr(node.args[1], "token", "")))
    if symbol == ":":
        return _crossed(left, right)
    if symbol == "*":
        return _checked(left | right | _crossed(left, right))
    if symbol in ("/", "in"):
        return left | _crossed({frozenset().union(*left)}, right)
    return left - right if symbol == "-" else left | right


def _crossed(left: Terms, right: Terms) -> Terms:
    if len(left) * len(right) > _MOST_PRODUCTS:
        raise _TooManyError
    return _checked({first | second for first, second in product(left, right)})


def _power(terms: Terms, exponent: str) -> Terms:
    order = int(exponent[:18]) if exponent.isdecimal() else 1
    if order > 1000 or len(terms) ** order > _MOST_PRODUCTS:
        raise _TooManyError
    chosen = (own for count in range(1, order + 1) for own in combinations(terms, count))
    return _checked({reduce(frozenset.union, own) for own in chosen})


def _checked(terms: Terms) -> Terms:
    if len(terms) > _MOST_TERMS:
        raise _TooManyError
    return terms


def _width(name: str, token: Any, frame: pd.DataFrame, limit: int) -> tuple[float, float]:
    """A factor's columns, in full and without a category's first level. Some thousand rows show enough levels."""
    import formulaic

    if token is None or token.kind.name == "NAME":
        levels = len(getattr(frame[name].dtype, "categories", ())) if name in frame else 0
        return (levels, levels - 1) if levels else (1, 1)
    if (asked := max(_sizes_asked(name), default=0)) > limit + 1:
        return asked, asked
    with suppress(Exception):  # evaluating the whole formula will say what is wrong
        factor = token.to_factor()
        term = formulaic.Formula([formulaic.parser.types.Term([factor])])
        matrix = term.get_model_matrix(
            frame.iloc[:: 1 + len(frame) // 5000], context={}, output="sparse", na_action="ignore"
        )
        categorical = matrix.model_spec.encoder_state[factor.expr][0].name == "CATEGORICAL"
        return matrix.shape[1], matrix.shape[1] - categorical
    return 1, 1


def _sizes_asked(code: str) -> Iterator[float]:
    """Such as the 5 in bs(age, df=5)."""
    for node in ast.walk(python_of(code)):
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") in _SIZED:
            named = [keyword.value for keyword in node.keywords if keyword.arg in ("df", "degree", "levels")]
            yield from map(_number, [*node.args[1:2], *named])


def _number(node: ast.expr) -> float:
    """0 for anything but sums, products and powers of numbers."""
    if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
        return min(node.value, 1e18)
    if not isinstance(node, ast.BinOp):
        return 0
    left, right = min(_number(node.left), 1e18), min(_number(node.right), 1e18)
    results = {ast.Add: left + right, ast.Mult: left * right, ast.Pow: left ** min(right, 16)}
    return results.get(type(node.op), 0)


def python_of(code: str) -> ast.Expression:
    """A factor's code as formulaic will run it, with plain names for those in backticks."""
    from formulaic.utils.code import sanitize_variable_names

    return ast.parse(sanitize_variable_names(code, {}, {}), mode="eval")
