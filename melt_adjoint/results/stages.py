"""stages.csv: a plan as the rows that are typed into a controller."""

import numpy as np

from .stored import Columns


def stages_table(history: Columns, inputs: list[str]) -> bytes:
    """A row for each stretch in which no input changes."""
    values = np.transpose([history[f"input_{name}"][1:] for name in inputs])
    firsts = np.flatnonzero(np.r_[True, np.diff(values, axis=0).any(axis=1)])
    times = history["time"][np.r_[firsts, -1]]
    rows = np.c_[times[:-1], np.diff(times), values[firsts]]
    lines = [["start", "duration", *inputs], *([f"{v + 0.0:.12g}" for v in row] for row in rows)]
    return "".join(",".join(line) + "\n" for line in lines).encode()
