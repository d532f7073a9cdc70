"""The rules that turn computed numbers into verdicts. They are the same for every paper."""

import math

from dcp.studies.reproduce.orders import last_order, value_at
from dcp.studies.reproduce.records import DIFFERS, IN_RATE, MATCHES, Judgement, Values

RELATIVE = 0.02
"""How far a value may be from the published one, where the paper's digits are out of reach."""
ORDER_GAP = 0.25
"""How far two observed orders in h may be apart: half the step between the orders that theory knows."""
ORDER_SHARE = 0.1
"""The share of an asymptotic order that finite meshes may miss."""


def same_digits(published: float, computed: float, digits: int) -> Judgement:
    """Judge a value that should agree in all printed digits."""
    if f"{computed:.{digits - 1}e}" == f"{published:.{digits - 1}e}":
        return Judgement(published, computed, MATCHES)
    return Judgement(published, computed, DIFFERS, f"It differs within the {digits} printed digits.")


def close(published: float, computed: float) -> Judgement:
    """Judge a value that should agree within `RELATIVE`."""
    if _near(published, computed):
        return Judgement(published, computed, MATCHES)
    return Judgement(published, computed, DIFFERS, f"Published is {published / computed:.3g} times computed.")


def column(published: Values, computed: Values, h: Values | None = None) -> Judgement:
    """Judge a table's column entry by entry, and failing that by its last order.

    Args:
        h: The size of each entry's mesh, if the entries are errors. Without it no order is compared.
    """
    if all(_near(*pair) for pair in zip(published, computed, strict=True)):
        return Judgement(published, computed, MATCHES)
    ratios = [theirs / ours for theirs, ours in zip(published, computed, strict=True)]
    differs = Judgement(published, computed, DIFFERS, f"Published is {_span(ratios)} times computed.")
    if h is None:
        return differs
    theirs = last_order(h, published)
    ours = last_order(h, computed)
    differs = differs.noting(f"The last order is {ours:.2f} against {theirs:.2f}.")
    if abs(ours - theirs) <= ORDER_GAP:
        return differs._replace(verdict=IN_RATE)
    return differs


def observed_orders(published: Values, computed: Values) -> Judgement:
    """Compare a column of orders by its last entry, which is the nearest to the limit."""
    gap = computed[-1] - published[-1]
    if abs(gap) <= ORDER_GAP:
        return Judgement(published, computed, IN_RATE)
    side = "above" if gap > 0 else "below"
    note = f"The last order is {abs(gap):.2f} {side} the published one."
    return Judgement(published, computed, DIFFERS, note)


def reaches(claimed: float, computed: float) -> bool:
    """Tell whether an observed order is as high as a claimed one, but for what finite meshes may miss."""
    return computed >= (1 - ORDER_SHARE) * claimed


def order_at_least(claimed: float, computed: float) -> Judgement:
    """Judge the order of an error bound, which a faster fall does not contradict."""
    if not reaches(claimed, computed):
        return Judgement(claimed, computed, DIFFERS, "The error falls more slowly than claimed.")
    if computed > (1 + ORDER_SHARE) * claimed:
        return Judgement(claimed, computed, IN_RATE, "Faster than the bound.")
    return Judgement(claimed, computed, IN_RATE, "")


def order_of(claimed: float, computed: float) -> Judgement:
    """Judge an order that should be neither higher nor lower than claimed."""
    if abs(computed - claimed) <= ORDER_SHARE * claimed:
        return Judgement(claimed, computed, IN_RATE)
    return Judgement(claimed, computed, DIFFERS, f"The orders are more than {ORDER_SHARE:.0%} apart.")


def within(published: Values, values: Values, decimals: int = 2) -> Judgement:
    """Judge the claim that all values lie in a range.

    Args:
        published: The range's lower and upper end.
        decimals: The decimals that the paper prints. The values are rounded to them.
    """
    low, high = published
    outside = sum(not low <= round(value, decimals) <= high for value in values)
    extremes = [min(values), max(values)]
    if outside:
        return Judgement(published, extremes, DIFFERS, f"{outside} of {len(values)} values are outside the range.")
    return Judgement(published, extremes, MATCHES, "")


def bounded(sizes: Values, values: Values) -> Judgement:
    """Judge the claim that a quantity neither grows nor vanishes: its order is 0 over the last halving of h.

    Args:
        sizes: The number of cells or unknowns of each plane mesh, so that four times as many halve h.
        values: The quantity on each mesh.
    """
    order = math.log2(value_at(sizes[-1] / 4, sizes, values) / values[-1])
    return claim("bounded", [min(values), max(values)], abs(order) <= ORDER_GAP, f"It behaves like h^{order:.2f}.")


def claim(words: str, computed: float | Values, holds: bool, otherwise: str) -> Judgement:
    """Judge a claim that the paper makes in words.

    Args:
        words: The claim, which is shown in the place of a published number.
        computed: The figures that it is judged by.
        holds: Whether they bear it out.
        otherwise: The note if they do not.
    """
    if holds:
        return Judgement(words, computed, MATCHES)
    return Judgement(words, computed, DIFFERS, otherwise)


def _near(published: float, computed: float) -> bool:
    return abs(computed - published) <= RELATIVE * abs(published)


def _span(values: Values) -> str:
    return f"{min(values):.3g} to {max(values):.3g}"
