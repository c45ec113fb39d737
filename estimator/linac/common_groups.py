"""Which declared group explains a set of stations that moved together."""

import math
from collections.abc import Sequence, Set
from typing import NamedTuple

from llrfdiag.estimator.linac.layout import Group, Shares
from llrfdiag.estimator.quantities import Location, Quantity

# Costs are minus the log of a chance. A group costs this if what it shares does not usually move
# that value, and each group after the first costs this.
_UNUSUAL, _ANOTHER = math.log(20), math.log(10)
# A declared group is preferred to the same stations undeclared, which cost this more.
_UNDECLARED = math.log(4)
# Explanations whose costs differ by less fit equally.
_EQUAL = math.log(3)
# With this share of the stations, it is the whole linac that moved.
_WHOLE = 0.8


class Cause(NamedTuple):
    """Each of `choices` fits, and is one group or several at once. None: no group does."""

    choices: tuple[tuple[Group, ...], ...]
    whole_linac: bool


def _can_move(shares: Shares, quantity: Quantity) -> bool:
    part = quantity.part
    match shares:
        case Shares.REFERENCE:
            return quantity.unit == "deg"
        case Shares.COOLING:
            return part in (Location.DETUNING, Location.LOADED_Q, Location.FORWARD_CHAIN)
        case Shares.MODULATOR:
            return part is Location.FORWARD_CHAIN
        case Shares.RACK:
            return part not in (Location.DETUNING, Location.LOADED_Q)


def explain(
    groups: Sequence[Group], quantity: Quantity, moved: Set[str], measured: Set[str]
) -> Cause:
    """The likeliest cause of a move of `quantity` in the stations `moved`, out of those `measured`.

    If m of a group's n measured stations moved, and s of the N others, its cost is
    log C(n, m) + log C(N, s) + s log N / 2: a station outside needs a cause of its own.
    """

    def cost(choice: tuple[Group, ...]) -> float:
        inside = {name for group in choice for name in group.cavities} & measured
        strays = len(moved - inside)
        total = math.log(math.comb(len(inside), len(moved & inside)))
        total += math.log(math.comb(len(measured - inside), strays))
        total += strays * math.log(len(measured)) / 2 + _ANOTHER * (len(choice) - 1)
        return total + _UNUSUAL * (not _can_move(choice[0].shares, quantity))

    touched = [group for group in groups if len(moved & set(group.cavities)) > 1]
    choices: list[tuple[Group, ...]] = [(group,) for group in touched]
    mostly = [g for g in touched if 2 * len(moved & {*g.cavities}) > len(measured & {*g.cavities})]
    for shares in Shares:
        if len(several := tuple(group for group in mostly if group.shares is shares)) > 1:
            choices.append(several)
    costs = {choice: cost(choice) for choice in choices}
    undeclared = math.log(math.comb(len(measured), len(moved))) + _UNDECLARED
    worst = min(min(costs.values(), default=0) + _EQUAL, undeclared)
    fitting = sorted((each for each in choices if costs[each] < worst), key=costs.__getitem__)
    return Cause(tuple(fitting), not fitting and len(moved) >= _WHOLE * len(measured))
