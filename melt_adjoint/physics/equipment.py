"""What stands round the body: lumps that have one temperature, and channels of a flowing fluid."""

from collections.abc import Sequence

import firedrake as fd

from ..errors import InputError
from .domain import Domain
from .fields import Field


def _number(mesh: fd.MeshGeometry | Domain, name: str) -> fd.Function:
    space = fd.FunctionSpace(mesh.mesh if isinstance(mesh, Domain) else mesh, "R", 0)
    return fd.Function(space, name=name)


class Lump:
    """A body with one temperature, such as an oven's air, a tank, a payload or a sensor's bead.

    Its ``value`` stands for that temperature. As the ``ambient`` of a boundary or of another lump,
    it exchanges heat with them. Amounts are per square metre in 1D, and per metre on a plane.

    Args:
        mesh: The problem's mesh or domain.
        name: Its key in a state, and its column in the history.
        capacity: The heat that warms it by one degree.
        temperature: At the start.
        source: The heat that it is given per time.
        conductance: The heat flow per degree to its ``ambient``, or to the body ``at`` a point.
        ambient: The temperature of its surroundings.
        at: In place of an ambient, the point of the body that it touches.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry | Domain,
        name: str,
        *,
        capacity: Field,
        temperature: Field,
        source: Field | None = None,
        conductance: Field | None = None,
        ambient: Field | None = None,
        at: Sequence[float] | None = None,
    ) -> None:
        self.name, self.key, self.value = name, f"lumps.{name}", _number(mesh, name)
        self.capacity, self.temperature, self.source = capacity, temperature, source
        self.conductance, self.ambient, self.at = conductance, ambient, at
        if ambient is not None and at is not None:
            raise InputError(f"{self.key}.at: give either this point, or an ambient.")
        if conductance is None and (ambient is not None or at is not None):
            raise InputError(f"{self.key}.conductance: missing. Give the heat flow per degree.")
        if conductance is not None and ambient is None and at is None:
            raise InputError(f"{self.key}.ambient: missing. Say where the conductance leads.")


class Channel:
    """A fluid that warms or cools as it passes along some boundaries. It stores no heat itself.

    Give those boundaries its ``value`` as their ``ambient``. Its ``outlet`` stands for the
    temperature at which it leaves. Flows are per square metre in 1D, and per metre on a plane.

    Args:
        mesh: The problem's mesh or domain.
        name: Its outlet is ``outlet_NAME`` in a state and in the history.
        mass_flow: Below 0, it enters at the other end.
        heat_capacity: Per mass.
        inlet: A temperature, another channel's ``outlet``, or the ``value`` of a lump. Fluid that
            comes from a lump returns to it.
        direction: Of the flow. On a 2D mesh, (0, 0, 1) is across the plane. 1D needs none.
        path: For a channel that bends, some points along it, in place of a direction.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry | Domain,
        name: str,
        *,
        mass_flow: Field,
        heat_capacity: Field,
        inlet: Field,
        direction: Sequence[float] | None = None,
        path: Sequence[Sequence[float]] | None = None,
    ) -> None:
        self.name, self.key, self.value = name, f"channels.{name}", _number(mesh, name)
        self.outlet = _number(mesh, f"outlet_{name}")
        self.mass_flow, self.heat_capacity, self.inlet = mass_flow, heat_capacity, inlet
        self.direction, self.path = direction, path
        if direction is not None and path is not None:
            raise InputError(f"{self.key}.path: give either this, or a direction.")
