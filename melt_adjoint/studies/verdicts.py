"""Hold a finished run against its goal."""

import firedrake as fd

from ..arrays import write
from ..control.goals.goal import Goal
from ..control.goals.verdict import Entry, judge
from ..results.history import History
from ..results.stored import Columns

_OF_A_PRODUCT = ("reached", "asked", "time", "place", "tolerance", "met", "first_broken", "binds")


def verdict_on(goal: Goal, history: History, columns: Columns) -> Entry:
    stepper, balance = goal.stepper, history.balance
    assert balance is not None
    start = stepper.state_of(0.0, write(fd.Function(stepper.space), balance.start))
    return judge(goal, columns, start, history.tallies, balance.moved)


def with_the_worst(verdict: Entry, worst: dict[str, Entry]) -> Entry:
    """A limit is kept only if the worst product and the finer replay keep it too."""
    limits = {f"{each['key']}.{each['side']}": dict(each) for each in verdict["limits"]}
    for name, found in worst.items():
        entry = limits.setdefault(name, dict(found))  # A scenario may have limits of its own.
        entry |= {key: found[key] for key in ("worst", "on_a_finer_replay") if key in found}
        entry["at_worst"] = {key: found[key] for key in _OF_A_PRODUCT}
        entry["met"] = entry["met"] and found["met"]
    is_met = verdict["met"] and all(each["met"] for each in limits.values())
    return verdict | {"met": is_met, "limits": list(limits.values())}
