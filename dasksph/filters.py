"""The row filters of `--where`: a small language that is parsed here and never run as Python.

Logic has three values, as in SQL. A comparison with an empty cell is unknown, so is its
negation, and only rows for which the whole filter is true are kept.
"""

import operator
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from dasksph.batch import Columns
from dasksph.errors import InputError, suggest

MAX_LENGTH = 100_000
MAX_DEPTH = 50

Node = tuple[Any, ...]  # (operation, operand, ...)

_TOKEN = re.compile(
    r"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.]))
    |(?P<text>"(?:[^"]|"")*+"|'(?:[^']|'')*+')|(?P<column>`(?:[^`]|``)++`)|(?P<word>\w[\w.]*)
    |(?P<sign>\*\*|//|[<>=!]=|<>|&&|\|\||[-+*/%<>=!~&|()\[\],]))""",
    re.VERBOSE,
)
_KEYWORDS = {"and", "or", "not", "in", "is", "null", "between", "true", "false"}
_SPELLINGS = {"=": "==", "<>": "!=", "&": "and", "&&": "and", "|": "or", "||": "or"}
_SPELLINGS |= {"!": "not", "~": "not"}
_TYPOGRAPHY = str.maketrans({"−": "-", "≤": "<=", "≥": ">=", "≠": "!="})
_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_COMPARISONS |= {"==": operator.eq, "!=": operator.ne}
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "%": np.mod}
_OPERATORS |= {"//": np.floor_divide, "**": np.float_power}
_FUNCTIONS = {"abs": np.abs, "sqrt": np.sqrt, "exp": np.exp, "log": np.log, "log10": np.log10}
_FUNCTIONS |= {"floor": np.floor}
_ARITHMETIC: dict[str, Any] = _OPERATORS | _FUNCTIONS | {"bitand": np.bitwise_and}
_CONDITIONS = {"and", "or", "not", "in", "isnull", *_COMPARISONS}


@dataclass(frozen=True)
class Filter:
    """A parsed row filter."""

    text: str
    tree: Node

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that it reads, as they were typed."""
        return tuple(dict.fromkeys(n[1] for n, _ in _walk(self.tree) if n[0] == "column"))

    def compared_with(self, kind: str) -> set[str]:
        """Return the columns that it treats as "number", or as "text"."""
        return {
            operand[1]
            for node, _ in _walk(self.tree)
            if (node[0] in _ARITHMETIC and kind == "number")
            or (node[0] in {"in", *_COMPARISONS} and any(side[0] == kind for side in node[1:]))
            for operand in node[1:]
            if operand[0] == "column"
        }

    def mask(self, columns: Columns) -> NDArray[np.bool_]:
        """Return which rows pass. Masked cells count as empty, like NaN and ""."""
        try:
            with np.errstate(all="ignore"):
                passed, _ = _truth(self.tree, columns)
        except InputError as error:
            raise InputError(f"In the filter {_shorten(self.text)}: {error}") from None
        return np.broadcast_to(passed, len(columns[self.columns[0]])).copy()


def parse_filter(text: str) -> Filter:
    """Parse a filter such as `15 < diameter < 20 and class not in ("HYP", "PAR")`."""
    if not isinstance(text, str):
        raise InputError(f"A filter is text, such as 'mag < 20', not {type(text).__name__}.")
    if len(text) > MAX_LENGTH:
        raise InputError(f"The filter is longer than {MAX_LENGTH:,} characters. Shorten it.")
    parser = _Parser(text)
    parsed = Filter(text, parser.disjunction())
    parser.expect("end")
    if max(depth for _, depth in _walk(parsed.tree)) > 4 * MAX_DEPTH:
        raise InputError(f"The filter chains more than {4 * MAX_DEPTH} operations. Simplify it.")
    if not parsed.columns:
        raise InputError(
            f"The filter {_shorten(text)} names no column. Quotes make text: a column with an "
            "awkward name goes between backticks, as in `B-V` < 1."
        )
    return parsed


def match_column(name: str, available: Iterable[str], place: str) -> str:
    """Return the column called `name`, ignoring case unless that is ambiguous."""
    available = list(available)
    if name in available:
        return name
    matches = [column for column in available if column.casefold() == name.casefold()]
    if len(set(matches)) == 1:
        return matches[0]
    if matches:
        raise InputError(f"{place}: {name!r} could be {' or '.join(matches)}. Mind the case.")
    hint = suggest(name, available) if available else "It has no named columns."
    raise InputError(f"{place} has no column {name!r}. {hint}")


class _Parser:
    """Recursive descent, with one method for each level of precedence."""

    def __init__(self, text: str) -> None:
        self.text, self.depth, self.at = text, 0, 0
        self.tokens: list[tuple[str, Any, int]] = []
        position, end = 0, len(text.rstrip())
        while position < end:
            if match := _TOKEN.match(text, position):
                kind = str(match.lastgroup)
                self.tokens.append((*self._token(kind, match[kind]), match.start(kind)))
                position = match.end()
                continue
            position = end - len(text[position:end].lstrip())
            if ord(text[position]) not in _TYPOGRAPHY:
                unclosed = text[position] in "\"'`"
                self.fail("a closing quote" if unclosed else "an operator or a value", position)
            self.tokens.append((text[position].translate(_TYPOGRAPHY), None, position))
            position += 1
        self.tokens.append(("end", None, end))

    @staticmethod
    def _token(kind: str, raw: str) -> tuple[str, Any]:
        if kind == "number":
            return kind, int(raw) if raw.isdigit() and len(raw) < 20 and int(
                raw
            ) < 2**63 else float(raw)
        if kind in ("text", "column"):
            return kind, raw[1:-1].replace(raw[0] * 2, raw[0])
        if kind == "sign":
            return _SPELLINGS.get(raw, raw), None
        return (raw.lower(), None) if raw.lower() in _KEYWORDS else (kind, raw)

    def fail(self, expected: str, position: int | None = None) -> NoReturn:
        rest = self.text[self.tokens[self.at][2] if position is None else position :].strip()
        raise InputError(
            f"Cannot read the filter {_shorten(self.text)}: expected {expected} at "
            f"{_shorten(rest) if rest else 'its end'}. A filter looks like: "
            "mag < 20 and class in ('A', 'B') and `B-V` is not null."
        )

    def take(self, *kinds: str) -> str | None:
        kind = self.tokens[self.at][0]
        if kind not in kinds:
            return None
        self.at += 1
        return kind

    def expect(self, kind: str) -> None:
        if not self.take(kind):
            self.fail("'and', 'or' or nothing more" if kind == "end" else repr(kind))

    def nested(self, rule: Callable[[], Node]) -> Node:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise InputError(f"The filter nests deeper than {MAX_DEPTH} levels. Simplify it.")
        node = rule()
        self.depth -= 1
        return node

    def series(self, separator: str, rule: Callable[[], Node]) -> list[Node]:
        nodes = [rule()]
        while self.take(separator):
            if separator == "," and self.tokens[self.at][0] in (")", "]"):
                break
            nodes.append(rule())
        return nodes

    def disjunction(self) -> Node:
        return _join("or", self.series("or", self.conjunction))

    def conjunction(self) -> Node:
        return _join("and", self.series("and", self.negation))

    def negation(self) -> Node:
        return ("not", self.nested(self.negation)) if self.take("not") else self.comparison()

    def comparison(self) -> Node:
        left, links = self.sum(), []
        while sign := self.take(*_COMPARISONS):
            right = self.sum()
            links.append(_link(sign, left, right))
            left = right
        if links:
            return _join("and", links)
        copula, negated = self.take("is"), self.take("not")
        node: Node
        if copula:
            self.expect("null")
            node = ("isnull", left)
        elif self.take("between"):
            low = self.sum()
            self.expect("and")
            node = ("and", (">=", left, low), ("<=", left, self.sum()))
        elif self.take("in"):
            bracket = self.take("(", "[") or self.fail("a list in brackets")
            node = ("in", left, *self.series(",", self.literal))
            self.expect(")" if bracket == "(" else "]")
        else:
            return self.fail("'in' or 'between'") if negated else left
        return ("not", node) if negated else node

    def literal(self) -> Node:
        position, node = self.tokens[self.at][2], self.signed()
        if node[0] not in ("number", "text"):
            self.fail("a number or quoted text", position)
        return node

    def sum(self) -> Node:
        node = self.product()
        while sign := self.take("+", "-"):
            node = (sign, node, self.product())
        return node

    def product(self) -> Node:
        node = self.signed()
        while sign := self.take("*", "/", "//", "%"):
            node = (sign, node, self.signed())
        return node

    def signed(self) -> Node:
        if sign := self.take("-", "+"):
            node = self.nested(self.signed)
            if node[0] == "number":
                return ("number", -node[1] if sign == "-" else node[1])
            return (sign, ("number", 0), node)
        node = self.atom()
        return ("**", node, self.nested(self.signed)) if self.take("**") else node

    def atom(self) -> Node:
        kind, value, position = self.tokens[self.at]
        if self.take("("):
            node = self.nested(self.disjunction)
            self.expect(")")
            return node
        if self.take("true", "false"):
            return ("boolean", kind == "true")
        if not self.take("number", "text", "column", "word"):
            self.fail("'is null' or 'is not null'" if kind == "null" else "a column or a value")
        if kind != "word" or not self.take("("):
            return ("column" if kind == "word" else kind, value)
        name = value.lower()
        if name not in (known := [*_FUNCTIONS, "bitand", "isnull", "isnan", "notnull"]):
            self.fail(f"one of the functions {', '.join(known)}", position)
        arguments = [self.nested(self.disjunction)]
        if name == "bitand":
            self.expect(",")
            arguments.append(self.nested(self.disjunction))
        self.expect(")")
        node = (name if name in _ARITHMETIC else "isnull", *arguments)
        return ("not", node) if name == "notnull" else node


def _join(operation: str, nodes: list[Node]) -> Node:
    return nodes[0] if len(nodes) == 1 else (operation, *nodes)


def _link(sign: str, left: Node, right: Node) -> Node:
    if ("text", "") in (left, right) and sign in ("==", "!="):
        empty = ("isnull", right if left == ("text", "") else left)
        return empty if sign == "==" else ("not", empty)
    if left[0] == right[0] == "text":
        raise InputError(
            f"The filter compares two pieces of text, {left[1]!r} and {right[1]!r}. A column "
            "with an awkward name goes between backticks, not quotes."
        )
    return (sign, left, right)


def _walk(tree: Node) -> Iterator[tuple[Node, int]]:
    stack = [(tree, 1)]
    while stack:
        node, depth = stack.pop()
        yield node, depth
        stack.extend((child, depth + 1) for child in node[:0:-1] if isinstance(child, tuple))


def _truth(node: Node, columns: Columns) -> tuple[Any, Any]:
    """Return where a condition is true and where it is false. Elsewhere it is unknown."""
    operation, *operands = node
    if operation == "not":
        return _truth(operands[0], columns)[::-1]
    if operation in ("and", "or"):
        both, either = np.logical_and, np.logical_or
        yes, no = (both, either) if operation == "and" else (either, both)
        truths = (_truth(operand, columns) for operand in operands)
        return reduce(lambda a, b: (yes(a[0], b[0]), no(a[1], b[1])), truths)
    if operation == "isnull":
        known = _value(operands[0], columns)[1]
        return ~known, known
    if operation not in _CONDITIONS:
        return _flag(node, *_value(node, columns))
    if operation in ("==", "!=") and operands[1][0] == "boolean":
        truth = _truth(operands[0], columns)
        return truth if operands[1][1] == (operation == "==") else truth[::-1]
    left, known = _value(operands[0], columns)
    if operation == "in" and left.dtype == int and {type(o[1]) for o in operands[1:]} == {int}:
        listed = np.isin(left, [operand[1] for operand in operands[1:]])
        return listed & known, ~listed & known
    passed = np.False_
    for operand in operands[1:]:
        right, also_known = _value(operand, columns)
        if _is_text(left) != _is_text(right) and known.any() and also_known.any():
            text, number = (operands[0], operand)[:: 1 if _is_text(left) else -1]
            raise InputError(
                f"{_show(text)} is text and {_show(number)} is a number, so they cannot be "
                "compared. Put quotes around text, and none around numbers or columns."
            )
        if operation != "in":
            known = known & also_known
        if _is_text(left) == _is_text(right):
            compare = _COMPARISONS.get(operation, operator.eq)
            passed = passed | compare(_snap(left, operand), _snap(right, operands[0]))
    return passed & known, ~passed & known


def _flag(node: Node, values: Any, known: Any) -> tuple[Any, Any]:
    """Read a column of true and false, or of 1 and 0, as a condition."""
    if _is_text(values):
        values = np.strings.lower(values)
        yes, no = (values == "true") | (values == "t"), (values == "false") | (values == "f")
    else:
        yes, no = values == 1, values == 0
    if (known & ~yes & ~no).any():
        raise InputError(
            f"{_show(node)} is not true or false. Compare it with something, as in x > 0. "
            "To test bits, write bitand(flags, 4) == 0."
        )
    return yes & known, no & known


def _value(node: Node, columns: Columns) -> tuple[Any, Any]:
    """Return the values of an expression, and where they are known."""
    operation, *operands = node
    if operation == "text":
        return np.array(operands[0], dtype=np.dtypes.StringDType()), np.True_
    if operation in ("number", "boolean"):
        return np.array(operands[0]) + 0, np.True_
    if operation == "column":
        column = columns[operands[0]]
        values = np.asarray(column)
        known = values != "" if _is_text(values) else values == values
        return values, known & ~getattr(column, "mask", np.False_)
    if operation in _CONDITIONS:
        raise InputError("a condition is used as a number. Join conditions with 'and' or 'or'.")
    arguments, known = [], np.True_
    for operand in operands:
        values, also_known = _value(operand, columns)
        if _is_text(values):
            if also_known.any():
                raise InputError(f"{_show(operand)} is text, and {operation} needs numbers.")
            values = np.zeros(values.shape)
        arguments.append(values)
        known = known & also_known
    if operation == "bitand":
        if any((known & (values % 1 != 0)).any() for values in arguments):
            raise InputError("bitand needs whole numbers.")
        return np.bitwise_and(*(values.astype(np.int64) for values in arguments)), known
    if operation in ("/", "//", "%"):
        known = known & (arguments[1] != 0)
    result = _ARITHMETIC[operation](*(values.astype(np.float64) for values in arguments))
    known = known & ~np.isnan(result)
    # Whole numbers stay exact, for the sake of 64-bit identifiers, unless they would overflow.
    if all(a.dtype.kind == "i" for a in arguments) and not (abs(result) >= 2.0**63).any():
        result = _ARITHMETIC[operation](*(values.astype(np.int64) for values in arguments))
    return result, known


def _snap(values: Any, other: Node) -> Any:
    """Make the float32 nearest to a short literal equal to it, as it looks in the user's table."""
    literal = other[1] if other[0] == "number" else None
    if not isinstance(literal, float) or values.dtype.kind != "f" or not abs(literal) < 1e6:
        return values
    if float(f"{literal:.6g}") != literal or not np.float32(literal):
        return values
    return np.where(values == float(np.float32(literal)), literal, values.astype(np.float64))


def _is_text(values: Any) -> bool:
    return values.dtype.kind in "TU"


def _show(node: Node) -> str:
    if node[0] == "column":
        return f"the column {node[1]}"
    return repr(node[1]) if node[0] in ("number", "text", "boolean") else f"the result of {node[0]}"


def _shorten(text: str) -> str:
    return repr(text if len(text) <= 80 else text[:77] + "...")
