"""A table as CasADi's expressions, whose slopes are right at kinks and at zeros too.

The chain rule can fail where a function is fine: `sign(u) * abs(u)` gets the slope 0 at 0, and
`sqrt(max(x, 0))` gets 0 times infinity. So at a tie in any switch, slopes are taken just beside
the point; and a root passes no slope on where its argument is not positive.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from .table import OPERATIONS, Table

_BESIDE = 1e-9  # of an argument's size
_LEAST_SIZE = 1e-3  # so that an argument of zero moves too
_SWITCHES = ("sign", "fabs", "sqrt", "less", "less_equal", "equal", "minimum", "maximum")


@cache
def casadi() -> Any:
    """Import it on first use: that takes longer than most LQR designs do."""
    import casadi

    return casadi


def _operations() -> dict[str, Callable[..., Any]]:
    ca = casadi()
    same_name = {name: getattr(ca, name) for name in OPERATIONS if hasattr(ca, name)}
    comparisons = {"less": ca.lt, "less_equal": ca.le, "equal": ca.eq}
    others = {"where": ca.if_else, "pow": ca.power, "minimum": ca.fmin, "maximum": ca.fmax}
    return same_name | comparisons | others


def _evaluated(table: Table, arguments: Any, operations: dict[str, Callable[..., Any]]) -> Any:
    ca = casadi()
    results = table.run(ca.vertsplit(arguments), table.program(operations))
    return ca.vertcat(ca.SX(0, 1), *results)


def values(table: Table, arguments: Any) -> Any:
    return _evaluated(table, arguments, _operations())


def _guarded_operations() -> dict[str, Callable[..., Any]]:
    return _operations() | {"sqrt": _root, "pow": _power, "log": _logarithm}


def derivative(table: Table, arguments: Any, count: int, of: Callable[[Any, Any], Any]) -> Any:
    """Return ``of(results, variables)``, where the variables are the first `count` arguments."""
    ca, gaps = casadi(), list[Any]()
    operations = _guarded_operations()
    for name in _SWITCHES:
        operations[name] = partial(_noting_gap, gaps, operations[name])
    variables = arguments[:count]
    found = of(_evaluated(table, arguments, operations), variables)
    if not gaps:
        return found
    moving = ca.which_depends(ca.vertcat(*gaps), variables, 1, True)
    ties = sum(ca.eq(gap, 0) for gap, moves in zip(gaps, moving, strict=True) if moves)
    # Unequal moves also break a tie between two arguments.
    direction = _BESIDE * (1 + np.sqrt(np.arange(2, count + 2)) % 1)
    move = ca.if_else(ties, direction * (ca.fabs(variables) + _LEAST_SIZE), 0)
    return ca.substitute(found, variables, variables + move)


def _noting_gap(gaps: list[Any], operation: Callable[..., Any], first: Any, *second: Any) -> Any:
    gaps.append(casadi().SX(first - second[0] if second else first))
    return operation(first, *second)


def _only_where(defined: Any, function: Callable[[Any], Any], a: Any, otherwise: Any) -> Any:
    """The inner choice keeps a NaN out of the chain rule, even in a branch that is not taken."""
    ca = casadi()
    return ca.if_else(defined, function(ca.if_else(defined, a, 1)), otherwise)


def _root(a: Any) -> Any:
    ca = casadi()
    return _only_where(a > 0, ca.sqrt, a, ca.if_else(ca.eq(a, 0), 0, np.nan))


def _logarithm(a: Any) -> Any:
    return _only_where(a > 0, casadi().log, a, np.nan)


def _power(a: Any, exponent: Any) -> Any:
    ca = casadi()
    defined = ca.logic_or(a > 0, ca.logic_and(a < 0, ca.eq(ca.floor(exponent), exponent)))
    at_zero = ca.if_else(exponent > 0, 0, ca.if_else(exponent < 0, np.inf, 1))
    otherwise = ca.if_else(ca.eq(a, 0), at_zero, np.nan)
    return _only_where(defined, lambda base: ca.power(base, exponent), a, otherwise)
