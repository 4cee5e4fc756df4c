"""Sums over individuals rewritten into forms that cost one pass, not one pass for each individual.

`others(w)` is split into terms `own * partner * mixed`. With nothing mixed, a term is `own * total(partner)`. If the
mixed part is a window on one quantity of the partner, the term is a difference of two cumulative sums (`lookup`).
Anything else is summed over binned partners (`pairs`). A `field` node stands for the table that either one reads; its
value is (source population, receiving population, kind), and `fields` fills it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache, reduce

from lifehistory import expr as ex
from lifehistory.expr import ONE, ZERO, Expr

_MOST_TERMS = 16
_FAR = 1e300  # beyond every key, yet safe in arithmetic
_TIE = 1e-12  # keys this close to an edge of a window, relative to it, are on the edge


@lru_cache(maxsize=4096)
def lowered(expr: Expr) -> Expr:
    """The expression without `others`, and with shared factors moved out of its totals."""

    def rule(node: Expr) -> Expr:
        if node.op == "total":
            return _total(node.args[0], node.value)
        return _others(node.args[0], *node.value) if node.op == "others" else node

    return ex.rewrite(expr, rule, deep=True)


def _total(weight: Expr, population: int) -> Expr:
    """Without its environmental factors, a total need not be summed again whenever the environment is."""

    def split(node: Expr) -> tuple[Expr, Expr]:
        # A factor that reads totals stays in: 1 / total(1) has no value when there is nobody to apply it to.
        if not ex.individual(node) and all(leaf.op == "symbol" for leaf in ex.leaves(node)):
            return node, ONE
        if node.op in ("mul", "div"):
            (a, b), (c, d) = map(split, node.args)
            return ex.apply(node.op, a, c), ex.apply(node.op, b, d)
        return ONE, node

    shared, own = split(weight)
    return shared * Expr("total", (own,), population)


@dataclass(frozen=True)
class _Term:
    own: Expr = ONE
    partner: Expr = ONE
    mixed: tuple[Expr, ...] = ()


def _paired(expr: Expr) -> bool:
    return any(leaf.op == "other" for leaf in ex.leaves(expr))


def _as_own(expr: Expr) -> Expr:
    """A formula of the partner, as the partner would write it."""
    return ex.substitute(expr, {leaf: leaf.args[0] for leaf in ex.leaves(expr) if leaf.op == "other"})


def _terms(node: Expr) -> list[_Term]:
    if not _paired(node):
        return [_Term(own=node)]
    if not ex.individual(node):
        return [_Term(partner=node)]
    a, b = node.args[0], node.args[-1]
    terms = []
    if node.op == "neg":
        terms = _terms(-1 * a)
    elif node.op in ("add", "sub"):
        terms = _terms(a) + _terms(b if node.op == "add" else -1 * b)
    elif node.op == "mul":
        terms = _products(_terms(a), _terms(b))
    elif node.op == "div" and (below := _separable(b)):
        terms = [_Term(term.own / below.own, term.partner / below.partner, term.mixed) for term in _terms(a)]
    elif node.op == "div":
        terms = _products(_terms(a), [_Term(mixed=(1 / b,))])
    elif node.op == "pow" and not (_paired(b) or ex.individual(b)) and (base := _separable(a)):
        terms = [_Term(base.own**b, base.partner**b)]
    elif node.op == "where" and b is ZERO and ex.boolean(a) and _total_function(node.args[1]):
        terms = _terms(a * node.args[1])
    elif node.op in ("lt", "le") and a.op == "abs" and not _paired(b):
        terms = [_Term(mixed=(ex.apply(node.op, a.args[0], b), ex.apply(node.op, -b, a.args[0])))]
    return terms if 0 < len(terms) <= _MOST_TERMS else [_Term(mixed=(node,))]


def _total_function(expr: Expr) -> bool:
    """Whether it has a value everywhere, so that multiplying it by 0 gives 0."""
    return not any(node.op in ("div", "log", "sqrt") for node in ex.walk(expr))


def _products(left: list[_Term], right: list[_Term]) -> list[_Term]:
    return [_Term(a.own * b.own, a.partner * b.partner, a.mixed + b.mixed) for a in left for b in right]


def _separable(node: Expr) -> _Term | None:
    first, *rest = _terms(node)
    return None if rest or first.mixed else first


def _others(weight: Expr, source: int, receiver: int) -> Expr:
    everyone = ZERO
    for term in _terms(weight):
        if not term.mixed:
            everyone += term.own * _total(_as_own(term.partner), source)
        else:
            everyone += term.own * (_window(term, source, receiver) or _binned(term, source, receiver))
    if source != receiver:
        return everyone
    oneself = ex.rewrite(_as_own(weight), _cancel) * ex.INVERSE_VOLUME
    if oneself is ZERO or _signed(weight):
        return everyone - oneself
    # Rounding and binning must not turn a sum over nobody into a negative rate.
    return ex.maximum(everyone - oneself, ex.minimum(everyone, 0))


def _cancel(node: Expr) -> Expr:
    if len(node.args) == 2 and node.args[0] is node.args[1]:
        return {"div": ONE, "le": ONE, "eq": ONE, "sub": ZERO, "lt": ZERO, "ne": ZERO}.get(node.op, node)
    return node


def _signed(weight: Expr) -> bool:
    if ex.boolean(weight) or weight.op not in ("add", "mul", "div", "where"):
        return not ex.boolean(weight) and weight.op in ("sub", "neg", "log", "sin", "cos", "tanh")
    return any(map(_signed, weight.args))


@dataclass(frozen=True)
class _Edge:
    """`key < bound` where `upper` is 1, and `key > bound` where it is 0. `assumed` must not be negative."""

    key: Expr
    bound: Expr
    upper: Expr
    assumed: Expr = ZERO


def _inverses(condition: Expr) -> Iterator[_Edge]:
    """The condition solved for ever smaller parts of the side that has the partner in it."""
    if condition.op not in ("lt", "le") or all(map(_paired, condition.args)):
        return
    a, b = condition.args
    edge: _Edge | None = _Edge(a, b, ONE) if _paired(a) else _Edge(b, a, ZERO)
    while edge is not None:
        yield edge
        edge = _peel(edge, condition.op)


def _peel(edge: _Edge, comparison: str) -> _Edge | None:
    node, bound, upper, assumed = edge.key, edge.bound, edge.upper, edge.assumed
    inner = [arg for arg in node.args if _paired(arg)]
    if node.op in ex.OPAQUE or len(inner) != 1:
        return None
    key, first = inner[0], inner[0] is node.args[0]
    c = node.args[-1 if first else 0]

    def scaled(factor: Expr, limit: Expr, upper: Expr, assumed: Expr) -> _Edge:
        """Solves `factor * key < limit` (or >), whatever the sign of the factor."""
        always = ex.where(upper, ex.apply(comparison, 0, limit), 1 - ex.apply(comparison, limit, 0))
        solved = ex.where(factor, limit / factor, ex.where(always, _FAR, -_FAR))
        return _Edge(key, solved, ex.where(ex.lt(factor, 0), 1 - upper, upper), assumed)

    def positive() -> Expr:
        return ex.minimum(assumed, key)

    match node.op:
        case "add":
            return _Edge(key, bound - c, upper, assumed)
        case "sub":
            return _Edge(key, bound + c, upper, assumed) if first else _Edge(key, c - bound, 1 - upper, assumed)
        case "neg":
            return _Edge(key, -bound, 1 - upper, assumed)
        case "mul":
            return scaled(c, bound, upper, assumed)
        case "div" if first:
            return _Edge(key, bound * c, ex.where(ex.lt(c, 0), 1 - upper, upper), assumed)
        case "div" if not ex.individual(key):
            return scaled(bound, c, 1 - upper, positive())
        case "log":
            return _Edge(key, ex.apply("exp", bound), upper, assumed)
        case "exp":
            return _Edge(key, ex.where(ex.lt(0, bound), ex.apply("log", bound), -_FAR), upper, assumed)
        case "sqrt":
            return _Edge(key, ex.where(ex.le(0, bound), bound**2, -_FAR), upper, assumed)
    return None


def _window(term: _Term, source: int, receiver: int) -> Expr | None:
    choices = [{e.key: e for e in _inverses(condition) if not ex.individual(e.key)} for condition in term.mixed]
    key = next((key for key in choices[0] if all(key in edges for edges in choices)), None)
    if key is None:
        return None
    low, high = ex.const(-_FAR), ex.const(_FAR)
    for condition, edges in zip(term.mixed, choices, strict=True):
        edge = edges[key]
        bound = ex.minimum(ex.maximum(edge.bound, -_FAR), _FAR)
        # The cumulative sum counts keys up to and including its argument, so ties are settled by a tiny shift.
        outward = ex.where(edge.upper, 1, -1) * (1 if condition.op == "le" else -1)
        bound += outward * (_TIE * ex.apply("abs", bound) + 1 / _FAR)
        low, high = (
            ex.where(edge.upper, low, ex.maximum(low, bound)),
            ex.where(edge.upper, ex.minimum(high, bound), high),
        )
    assumed = reduce(ex.minimum, (edges[key].assumed for edges in choices))
    field = Expr("field", map(_as_own, (term.partner, key, assumed)), (source, receiver, "window"))
    return Expr("lookup", (field, ex.maximum(low, high))) - Expr("lookup", (field, low))


def _binned(term: _Term, source: int, receiver: int) -> Expr:
    mixed = reduce(lambda a, b: a * b, term.mixed)
    parts = ex.walk(mixed, stop=lambda node: not _paired(node))
    far = [node for node in parts if node.op == "other"]
    near = [node for node in parts if not _paired(node) and node.op != "const"]
    own = [node for node in near if ex.individual(node)]
    if len(own) > 1 and (root := _common_root(own)) is not None:
        # One coordinate is enough for a table, so give the loop that and let it work out the rest.
        parts = ex.walk(mixed, stop=lambda node: node is root or not (_paired(node) or ex.individual(node)))
        near = [root] + [n for n in parts if not (_paired(n) or ex.individual(n)) and n.op != "const"]
        own = [root]
    stand_ins = {node: ex.symbol("near", index) for index, node in enumerate(near)}
    stand_ins |= {node: ex.symbol("far", index) for index, node in enumerate(far)}
    shape = (ex.substitute(mixed, stand_ins), len(far), near.index(own[0]) if len(own) == 1 else None)
    field = Expr("field", (_as_own(term.partner), *map(_as_own, far), *near), (source, receiver, shape))
    return Expr("pairs", (field, *near), shape)


def _common_root(exprs: list[Expr]) -> Expr | None:
    """The largest part through which alone the expressions differ among individuals."""
    for node in reversed(ex.walk(exprs[0])):
        if ex.individual(node) and not any(ex.individual(ex.substitute(e, {node: ex.T})) for e in exprs):
            return node
    return None
