"""Factors that are well formed, but would mean something else than they seem to, or never be worked out.

Each function gives what is wrong and the remedy, or None. Factors stand under their aliases.
"""

import ast
import re

import numpy as np

ALIAS = re.compile(r"_factor(\d+)_")
_UFUNCS = np.sqrt, np.exp, np.log, np.log2, np.log10, np.log1p, np.sin, np.cos, np.tan, np.minimum, np.maximum
MATHEMATICS: dict[str, np.ufunc] = {"abs": np.abs, **{function.__name__: function for function in _UFUNCS}}
FITTED = "center scale poly bs cr cc".split()
R_SPELLINGS = {
    "factor": "C(a)",
    "as.factor": "C(a)",
    "c": "a list, as [1, 2]",
    "ns": "cr(a, df=3, constraints='center')",
    "pmin": "minimum",
    "pmax": "maximum",
    "TRUE": "True",
    "FALSE": "False",
}


def trap_in_factor(source: str, tree: ast.expr) -> str | None:
    """In the Python expression of one factor."""
    nodes = list(ast.walk(tree))
    texts = [source, *(node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str))]
    # formulaic rewrites backticks in the source before it runs it, and can then take text for code.
    if any("`" in text or "\\" in text for text in texts):
        return "Text in a formula cannot hold a backslash or a backtick. Rename that level."
    fitted = [ast.unparse(node) for node in nodes if isinstance(node, ast.Call) and ast.unparse(node.func) in FITTED]
    if repeated := [call for call in fitted if fitted.count(call) > 1]:
        return f"{repeated[0]} stands twice in one term, and only one would keep the candidates' fit. Use a power."
    return next(filter(None, map(_trap_at, nodes)), None)


def _trap_at(node: ast.AST) -> str | None:
    operands: list[ast.expr] = []
    match node:
        case ast.BinOp(op=ast.Pow()) if _is_tower(node):
            return f"{ast.unparse(node)} is too large a number. Use a smaller power."
        case ast.BinOp(left=left, op=operator, right=right) if not isinstance(operator, ast.Mult):
            operands = [left] if _is_truth(right) else []
        case ast.UnaryOp(operand=operand):
            operands = [operand]
        case ast.Call(func=ast.Name(id="bs"), args=given, keywords=named):
            if {"df", "knots"} <= {*("x", "df", "knots")[: len(given)], *(keyword.arg for keyword in named)}:
                return f"In {ast.unparse(node)}, one of df and knots would be ignored. Give only one."
        case ast.Call(func=ast.Name(id="poly"), args=[_, second, *_]) if ALIAS.search(ast.unparse(second)):
            return f"In {ast.unparse(node)}, poly takes one factor. Write quad(a, b), or list the powers and products."
        case ast.Call(func=ast.Name(id="log"), args=[inner, base]) if not ALIAS.search(ast.unparse(base)):
            return f"log takes one argument. Write I(log({ast.unparse(inner)}) / log({ast.unparse(base)}))."
        case ast.Call(func=called) if function := MATHEMATICS.get(ast.unparse(called).removeprefix("np.")):
            # NumPy would take one more as the place to write its answer.
            if len(node.args) != function.nin or node.keywords:
                return f"In {ast.unparse(node)}, give exactly {('one argument', 'two arguments')[function.nin - 1]}."
            operands = node.args
    if any(map(_is_truth, operands)):
        return f"{ast.unparse(node)} does arithmetic on a truth value. Make it a number first, as in 1.0 * (a > 1)."
    return None


def _is_truth(node: ast.expr) -> bool:
    match node:
        case ast.BinOp(left=left, op=ast.Mult(), right=right):
            return _is_truth(left) and _is_truth(right)
        case ast.Call(func=ast.Name(id="I"), args=[inner]):
            return _is_truth(inner)
    return isinstance(node, ast.Compare)


def _is_tower(power: ast.BinOp) -> bool:
    """Whether this is a power of constants that Python's exact integers could take for ever to work out."""
    if ALIAS.search(ast.unparse(power)):
        return False
    nodes = list(ast.walk(power))
    large = any(isinstance(node, ast.Constant) and isinstance(node.value, int) and node.value > 999 for node in nodes)
    product = any(isinstance(node, ast.Mult) for node in ast.walk(power.right))
    return large or product or sum(isinstance(node, ast.Pow) for node in nodes) > 1
