"""Give a domain the thin cells that stand for imperfect contact between its regions."""

from collections.abc import Iterable, Sequence

from ...errors import InputError, about
from ...physics.domain import Domain, Part
from ...ranks import Ranks
from .cell_list import CellList
from .domains import to_cell_list, to_domain
from .gaps import open_gaps


def with_contacts(domain: Domain, pairs: Iterable[Sequence[Part]]) -> Domain:
    """Part each pair of regions by a gap, a millionth of a cell thick.

    With a conductivity of ``conductance * gap_thickness()`` there, the flux across is the
    conductance times the jump in temperature.

    Args:
        domain: One whose regions touch.
        pairs: Two regions each. A named boundary between them stays on the first.

    Returns:
        A new domain, whose ``gaps`` give the number of each gap's cells.
    """
    numbers = []
    for pair in pairs:
        if isinstance(pair, str) or not isinstance(pair, Sequence) or len(pair) != 2:
            raise InputError(f"contact: {pair!r} is not a pair. Name two regions.")
        first, second = (domain.region_number(part, "contact") for part in pair)
        numbers.append((first, second))
    if not numbers:
        return domain
    whole = to_cell_list(domain)

    def opened() -> CellList:
        assert whole is not None
        with about("contact"):
            return open_gaps(whole, numbers, axisymmetric=domain.axisymmetric)

    return to_domain(
        opened,
        Ranks(domain.mesh.comm),
        axisymmetric=domain.axisymmetric,
        spherical=domain.spherical,
    )
