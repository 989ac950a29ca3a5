"""Evaluates one factor of a formula, such as `log(x + 1)`, by walking its syntax tree. Nothing is executed."""

import ast
import re
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from jaxslopes.design import limits
from jaxslopes.design.formula import QUOTED
from jaxslopes.design.functions import CONSTANTS, FUNCTIONS, LEARNING, is_numeric, numbers
from jaxslopes.design.levels import find
from jaxslopes.errors import InputError

NUMERAL = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?![\w.])"
TOKEN = re.compile(rf"{QUOTED}|{NUMERAL}|[\w.]+|%%|[\^&|]|!(?!=)")
# As in R: ^ is a power, and the logical operators bind more loosely than comparisons.
RESPELT = {"^": "**", "%%": "%", "&": " and ", "|": " or ", "!": " not "}
OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Not: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
MAX_DEPTH = 200


class Expression:
    def __init__(self, text: str) -> None:
        self.text, self._words = text, dict[str, str]()
        try:
            self._tree = ast.parse(TOKEN.sub(self._respell, text).strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise InputError(f"cannot read {text[:200]!r} in the formula") from None
        self.columns: list[str] = []
        self._check(self._tree, 0)

    @property
    def name(self) -> str:
        return self.text[1:-1] if re.fullmatch(r"`[^`]*`", self.text) else self.text

    def evaluate(self, table: pd.DataFrame, state: dict[str, Any]) -> Any:
        """`state` is what each call learnt from the training rows. It is filled in where empty."""
        calls = (node for node in ast.walk(self._tree) if isinstance(node, ast.Call))
        states = {
            node: state.setdefault(str(i), {})
            for i, node in enumerate(calls)
            if self._word(node.func) in LEARNING
        }
        try:
            with np.errstate(all="ignore"):
                return self._value(self._tree, table, states)
        except InputError:
            raise
        except (TypeError, ValueError, KeyError, IndexError) as error:
            reason = re.sub(r"^\S+\(\) ", "it ", str(error))
            raise InputError(f"cannot evaluate {self.text} in the formula: {reason}") from None

    def _respell(self, match: re.Match[str]) -> str:
        """Every word becomes a placeholder, so that any name works and no keyword or attribute is left."""
        token = match.group()
        if re.fullmatch(NUMERAL, token):
            return repr(min(float(token), 1e308))
        if token in RESPELT:
            return RESPELT[token]
        self._words[placeholder := f"w{len(self._words)}"] = token
        return f" {placeholder} "

    def _word(self, node: ast.AST) -> str:
        word = self._words.get(node.id, "") if isinstance(node, ast.Name) else ""
        return word[3:] if word.startswith("np.") and word[3:] in FUNCTIONS else word

    def _check(self, node: ast.AST, depth: int, is_contrast: bool = False) -> None:
        """Refuses all syntax but the little that `_value` knows, and lists the columns read."""
        limits.enforce(depth, MAX_DEPTH, "the depth of an expression")
        match node:
            case ast.Constant(value=float()):
                return
            case ast.Name():
                word = self._word(node)
                is_constant = word in CONSTANTS and (is_contrast or isinstance(CONSTANTS[word], bool))
                if not is_constant and word[0] not in "'\"":
                    self._words[node.id] = f"`{word.strip('`')}`"
                    self.columns.append(word.strip("`"))
                return
            case ast.Call(func=function, args=arguments, keywords=keywords) if all(
                each.arg for each in keywords
            ):
                if (name := self._word(function)) not in FUNCTIONS | LEARNING:
                    known = ", ".join(sorted(FUNCTIONS | LEARNING, key=str.lower))
                    raise InputError(f"a formula cannot call {name or self.text!r}; it may call {known}")
                for position, child in enumerate([*arguments, *(each.value for each in keywords)]):
                    self._check(child, depth + 1, position > 0 and name in ("C", "factor"))
                return
            case ast.List(elts=children) | ast.BoolOp(values=children):
                pass
            case ast.BinOp(left=left, op=op, right=right) if type(op) in OPERATORS:
                children = [left, right]
            case ast.Compare(left=left, ops=[_], comparators=[right]):
                children = [left, right]
            case ast.UnaryOp(op=sign, operand=operand) if type(sign) in OPERATORS:
                children = [operand]
            case _:
                raise InputError(f"{self.text[:200]!r} uses syntax that a formula does not allow")
        for child in children:
            self._check(child, depth + 1)

    def _value(self, node: Any, table: pd.DataFrame, states: dict[Any, dict[str, Any]]) -> Any:
        def value(child: ast.AST) -> Any:
            return self._value(child, table, states)

        def operate(op: ast.AST, *operands: Any) -> np.ndarray:
            return OPERATORS[type(op)](*map(numbers, operands))

        match node:
            case ast.Constant():
                return node.value
            case ast.Name():
                word = self._word(node)
                if word[0] == "`":
                    return table[word[1:-1]]
                return word[1:-1] if word[0] in "'\"" else CONSTANTS[word]
            case ast.List():
                return list(map(value, node.elts))
            case ast.Call():
                name = self._word(node.func)
                options = {self._words[k.arg or ""]: value(k.value) for k in node.keywords}
                if name in LEARNING:
                    return LEARNING[name](states[node], *map(value, node.args), **options)
                return FUNCTIONS[name](*map(value, node.args), **options)
            case ast.UnaryOp():
                return operate(node.op, value(node.operand))
            case ast.BinOp():
                return operate(node.op, value(node.left), value(node.right))
            case ast.BoolOp():
                return reduce(lambda a, b: operate(node.op, a, b), map(value, node.values))
        left, right = value(node.left), value(node.comparators[0])
        for column, constant in ((left, right), (right, left)):
            is_text = (
                isinstance(column, pd.Series) and not is_numeric(column) and isinstance(constant, str | float)
            )
            if is_text and isinstance(node.ops[0], ast.Eq | ast.NotEq):
                return operate(node.ops[0], find(pd.Index([constant]), column), 0)
        return operate(node.ops[0], left, right)
