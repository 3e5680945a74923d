"""The few constant stretches that come nearest to a schedule, by Bellman's recursion (1961)."""

import numpy as np

from ...arrays import Array

_MOST_PIECES = 300  # More are first joined with their neighbours.


def segments(times: Array, values: Array, count: int) -> tuple[Array, Array]:
    """So many levels, and the times between them. Each value holds between two times."""
    starts = np.flatnonzero(np.r_[True, np.diff(values) != 0])
    if len(starts) <= count:
        edges, levels = [*times[starts], times[-1]], list(values[starts])
        while len(levels) < count:
            longest = int(np.diff(edges).argmax())
            edges.insert(longest + 1, (edges[longest] + edges[longest + 1]) / 2)
            levels.insert(longest, levels[longest])
        return np.array(levels), np.array(edges[1:-1])
    places = np.r_[starts[:: -(-len(starts) // _MOST_PIECES)], len(values)]
    sums = (np.r_[0, np.cumsum(np.diff(times) * (values - values[0]) ** n)] for n in range(3))
    length, first, second = (each[places] - each[places, None] for each in sums)
    with np.errstate(all="ignore"):
        #: By its first place and its last, the squared error of one stretch.
        errors = np.where(length > 0, second - first**2 / length, np.inf)
    least, choices = errors[0], []
    for _ in range(count - 1):
        choices.append((totals := least[:, None] + errors).argmin(axis=0))
        least = totals.min(axis=0)
    cuts = [len(places) - 1]
    for before in reversed(choices):
        cuts.insert(0, int(before[cuts[0]]))
    spans = [0, *cuts[:-1]], cuts
    return values[0] + first[spans] / length[spans], times[places[cuts[:-1]]]
