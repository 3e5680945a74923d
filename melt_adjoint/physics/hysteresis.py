"""The phase law of materials that remember: they freeze lower than they melt, or supercool.

The heat is a function of the temperature and the melted share alone, so a closed cycle returns it.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import firedrake as fd
import ufl
from ufl import conditional, gt, lt, max_value, min_value
from ufl.core.expr import Expr

from ..calculus import Root, substitute, unknown
from ..upstream import Space
from .by_phase import Phases
from .fields import Value
from .freezing import Freezing
from .material import Material
from .phase import PhaseLaw

#: The name, in a state, of how far below its usual temperature each node would freeze.
DELAY = "freezing_delay"
#: The delay of a liquid that holds no solid, in which freezing does not start at all.
UNSEEDED = 1e12
_TRACE = 1e-12  # Less solid than this is rounding, and no seed.

Shares = Sequence[tuple[Value, Material]]


def history_of(shares: Shares, space: Space) -> dict[str, fd.Function]:
    """By its name in a state, what stands for each field that the law of these materials reads."""
    needs = {
        "solid_fraction": any(material.has_hysteresis for _, material in shares),
        DELAY: any(material.supercools for _, material in shares),
    }
    return {name: fd.Function(space, name=name) for name, needed in needs.items() if needed}


class HysteresisLaw(PhaseLaw):
    """Keeps a node's melted share until its temperature meets the curve of heating or of cooling.

    A supercooled node freezes lower by its delay. A node that two melting materials share follows
    the curve of heating alone. ``plain`` makes the law of that curve.
    """

    def __init__(
        self,
        shares: Shares,
        history: Mapping[str, fd.Function],
        plain: Callable[..., PhaseLaw],
        **widths: Any,
    ) -> None:
        super().__init__(shares, **widths)
        self.heating, self.history, self._plain = plain(shares, **widths), history, plain
        self.molten, self.span = self.heating.molten, self.heating.span
        self.is_curved = self.heating.is_curved
        self._capacity = Phases(
            *(sum(s * m.capacities_beside_the_range[end] for s, m in shares) for end in (0, 1))
        )
        #: Each material that remembers, with whether it is the only one that melts at a node.
        self.materials: list[tuple[Material, Expr]] = []
        for material in {repr(m): m for _, m in shares if m.remembers}.values():
            share = ufl.as_ufl(sum(s for s, m in shares if repr(m) == repr(material)))
            is_own = ufl.And(gt(share, 0), lt(self.melting_share - share, 1e-9))
            self.materials.append((material, is_own))
            self.is_curved |= material.has_hysteresis and material.cooling.melted_share is not None
        self._solid = history.get("solid_fraction", 1.0)
        self._delay = history.get(DELAY) if any(m.supercools for _, m in shares) else None
        self._looping = [(m.cooling, own) for m, own in self.materials if m.has_hysteresis]
        self._undelayed = cache(self._undelayed)  # type: ignore[method-assign]

    def temperature(self, enthalpy: Expr) -> Expr:
        usual = self._undelayed(enthalpy)
        if self._delay is None:
            return usual
        delayed = max_value(self._of_the_liquid(enthalpy), usual - self._delay)
        return conditional(self._is_delayed(enthalpy), delayed, usual)

    def solid_fraction(self, enthalpy: Expr) -> Expr:
        solid = usual = self.heating.solid_fraction(enthalpy)
        for freezing, is_own in self._looping:
            own = self._solid_at(enthalpy, self._undelayed(enthalpy))
            is_solid = ufl.le(enthalpy, min_value(self._ends(freezing)[0], 0))
            own = conditional(is_solid, 1, conditional(lt(enthalpy, self.molten), own, usual))
            solid = conditional(is_own, own, solid)
        if self._delay is None:
            return solid
        # The heat that freezing has given off lifts the temperature above the liquid's line.
        liquid = self._of_the_liquid(enthalpy)
        usual, delayed = self._undelayed(enthalpy) - liquid, self.temperature(enthalpy) - liquid
        is_less = ufl.And(self._is_delayed(enthalpy), lt(delayed, usual))
        return conditional(is_less, solid * delayed / usual, solid)

    def enthalpy(self, temperature: Expr, at_melting_point: Expr) -> Expr:
        def usual(T: Expr) -> Expr:
            return self._within(T, self.heating.enthalpy(T, at_melting_point), at_melting_point)

        return self._with_delay(temperature, usual)

    def enthalpy_of(self, temperature: Expr, solid_fraction: Expr) -> Expr:
        def usual(T: Expr) -> Expr:
            heating = self.heating.enthalpy_of(T, solid_fraction)
            return self._within(T, heating, self._on_the_line(T, 1 - solid_fraction))

        given = self.history_from(solid_fraction)
        own = {self.history[name]: value for name, value in given.items()}
        return substitute(self._with_delay(temperature, usual), own)

    def history_from(self, solid_fraction: Expr) -> dict[str, Expr]:
        """Of nodes of which only this is known. A liquid is unseeded."""
        delay = ufl.zero()
        for material, is_own in self.materials:
            if material.supercools:
                is_liquid = ufl.And(is_own, ufl.le(solid_fraction, 0))
                delay = conditional(is_liquid, UNSEEDED, delay)
        found = {"solid_fraction": ufl.as_ufl(solid_fraction), DELAY: delay}
        return {name: found[name] for name in self.history}

    def least_heat(self, temperature: Expr) -> tuple[Expr, Expr]:
        least, most = (self.enthalpy(temperature, m * self.molten) for m in (0, 1))
        return least, most - least + 1e-9 * self.molten

    def sensible_heat(self, temperature: Expr) -> Expr:
        return self.heating.sensible_heat(temperature)

    def potential(self, enthalpy: Expr, material: Material, conductivity: Phases) -> Expr:
        """A supercooled liquid conducts as the liquid does."""
        T = self.temperature(enthalpy)
        usual = self.potential_at(T, material, conductivity)
        if self._delay is None or not material.supercools:
            return usual
        k, liquidus = material.usual(conductivity), ufl.as_ufl(material.melting_range[1])
        liquid = self.potential_at(max_value(T, liquidus), material, conductivity)
        liquid = liquid + k.liquid / k.solid * min_value(T - liquidus, 0)
        return usual + min_value(self._delay / material.supercooling, 1) * (liquid - usual)

    def _alone(self, shares: Shares) -> PhaseLaw:
        if not shares[0][1].remembers:
            return self._plain(shares, **self._widths)
        return HysteresisLaw(shares, self.history, self._plain, **self._widths)

    def _undelayed(self, enthalpy: Expr) -> Expr:
        T = heating = self.heating.temperature(enthalpy)
        for freezing, is_own in self._looping:
            melted, (solid, liquid) = 1 - self._solid, self._capacity
            rest = enthalpy - self._on_the_line(self.solidus, melted)
            kept = self.solidus + rest / (solid + melted * (liquid - solid))
            within = min_value(max_value(self._of_cooling(freezing, enthalpy), kept), heating)
            is_between = ufl.And(gt(enthalpy, self._ends(freezing)[0]), lt(enthalpy, self.molten))
            T = conditional(ufl.And(is_own, is_between), within, T)
        return T

    def _within(self, T: Expr, heating: Expr, at_melting_point: Expr) -> Expr:
        """The enthalpy at a temperature, from that on the curve of heating."""
        found, off = heating, self._round_off
        for freezing, is_own in self._looping:
            (start, end), (low, high) = self._range(freezing), self._ends(freezing)
            cooling = low + (high - low) * (T - start) / max_value(end - start, off)
            if freezing.melted_share is not None:
                cooling = self._on_the_line(T, freezing.melted_share(T))
            is_flat = ufl.le(freezing.melting_range[1] - start, self._widths["width"])
            cooling = conditional(
                is_flat, max_value(low, min_value(at_melting_point, high)), cooling
            )
            cooling = conditional(gt(T, end + off), self._on_the_line(T, 1), cooling)
            within = max_value(min_value(cooling, self._on_the_line(T, 1 - self._solid)), heating)
            is_between = ufl.And(gt(T, start - off), lt(T, self.solidus + self.span))
            found = conditional(ufl.And(is_own, is_between), within, found)
        return found

    def _with_delay(self, T: Expr, usual: Callable[[Expr], Expr]) -> Expr:
        if self._delay is None:
            return usual(T)
        top = self.solidus + self.span
        delayed = min_value(self._on_the_line(T, 1), usual(min_value(T + self._delay, 2 * top - T)))
        return conditional(ufl.And(gt(self._delay, 0), lt(T, top)), delayed, usual(T))

    def _is_delayed(self, enthalpy: Expr) -> Expr:
        return ufl.And(gt(self._delay, 0), lt(enthalpy, self.molten))

    def _on_the_line(self, T: Expr, melted: Value) -> Expr:
        """The enthalpy with this share melted, between the solid's line and the liquid's."""
        solid = self._capacity.solid * (T - self.solidus)
        liquid = self.molten + self._capacity.liquid * (T - self.solidus - self.span)
        return solid + melted * (liquid - solid)

    def _of_the_liquid(self, enthalpy: Expr) -> Expr:
        return self.solidus + self.span + (enthalpy - self.molten) / self._capacity.liquid

    def _solid_at(self, enthalpy: Expr, T: Expr) -> Expr:
        solid, liquid = self._on_the_line(T, 0), self._on_the_line(T, 1)
        share = (liquid - enthalpy) / (liquid - solid)
        return conditional(lt(share, _TRACE), 0, conditional(gt(share, 1 - _TRACE), 1, share))

    def _range(self, freezing: Freezing) -> tuple[Expr, Expr]:
        start, end = map(ufl.as_ufl, freezing.melting_range)
        return start, start + max_value(end - start, self._widths["width"])

    def _ends(self, freezing: Freezing) -> tuple[Expr, Expr]:
        """The enthalpies between which it freezes."""
        start, end = self._range(freezing)
        above = self._capacity.solid * max_value(start - self.solidus, 0)
        return self.sensible_heat(min_value(start, self.solidus)) + above, self._on_the_line(end, 1)

    def _of_cooling(self, freezing: Freezing, enthalpy: Expr) -> Expr:
        """The temperature on the curve of cooling, from where all is solid."""
        (start, end), (low, high) = self._range(freezing), self._ends(freezing)
        straight = start + (end - start) * (enthalpy - low) / (high - low)
        if freezing.melted_share is not None:
            T, solid = unknown(), self._capacity.solid
            latent = max_value(high - low - solid * (end - start), 0)
            latent = latent + (self._capacity.liquid - solid) * (T - end)
            held = low + solid * (T - start) + freezing.melted_share(T) * max_value(latent, 0)
            wanted = max_value(low, min_value(enthalpy, high))
            guess = max_value(start, min_value(straight, end))
            straight = Root(held - wanted, T, guess, self._widths["temperature_scale"])
        return conditional(lt(enthalpy, high), straight, self._of_the_liquid(enthalpy))
