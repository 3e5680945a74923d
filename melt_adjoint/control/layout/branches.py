"""The tree of a skeleton, and the changes of its branching that no gradient can make."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...arrays import Array
from ...readers.meshes.cell_list import Integers

_SHORT, _LONG = 0.45, 1.8  # In strides, the bars for which a branch is cut up afresh.
_STUB = 4.0  # In its radii. A shorter twig has been given up.
_WORTH_A_GRAFT = 0.4  # In strides, the length that it must save.
_FURTHEST = 1.5  # In strides, the longest bar that a graft adds.
_DETOUR = 0.5  # What a longer way for the heat counts, against the length that is saved.


@dataclass(frozen=True)
class Tree:
    """Joints, each after its parent. One that is its own parent lies on a root."""

    parents: Integers
    places: Array
    radii: Array

    @classmethod
    def of(cls, parents: Integers, x: Array) -> "Tree":
        return cls(parents, x[: -len(parents)].reshape(len(parents), -1), x[-len(parents) :])

    @property
    def variables(self) -> Array:
        return np.r_[self.places.ravel(), self.radii]

    def _children(self) -> list[list[int]]:
        found: list[list[int]] = [[] for _ in self.parents]
        for joint, parent in enumerate(self.parents.tolist()):
            if parent not in (joint, -1):
                found[parent].append(joint)
        return found

    def _branches(self) -> list[list[int]]:
        """From a root or a fork to a fork or a tip, each after the one that it grows from."""
        children, found = self._children(), []
        starts = np.flatnonzero(self.parents == np.arange(len(children))).tolist()
        for start in starts:
            for child in children[start]:
                branch = [start, child]
                while len(children[branch[-1]]) == 1:
                    branch += children[branch[-1]]
                found.append(branch)
                starts.append(branch[-1])
        return found

    def _reaches(self, branch: list[int]) -> Array:
        return np.cumsum(np.r_[0, np.linalg.norm(np.diff(self.places[branch], axis=0), axis=1)])

    def tidied(self, stride: float) -> "Tree":
        """Without stubs, and with bars of about this length. A short one holds its tip back."""
        parents, children, branches = self.parents.copy(), self._children(), self._branches()
        lengths = [self._reaches(each)[-1] / self.radii[each[-1]] for each in branches]
        for branch, length in zip(branches, lengths, strict=True):
            if not children[branch[-1]] and length < min(_STUB, max(lengths)):
                parents[branch[1:]] = -1
        return Tree(parents, self.places, self.radii)._resampled(stride)

    def _resampled(self, stride: float) -> "Tree":
        """It leaves out the joints that lead to no root."""
        rows, parents, new = np.c_[self.places, self.radii], list[int](), dict[int, int]()
        joints = list[Array]()
        for branch in self._branches():
            if branch[0] not in new:
                new[branch[0]] = len(parents)
                parents.append(len(parents))
                joints.append(rows[branch[0]])
            marks = reaches = self._reaches(branch)
            if not all(_SHORT < (b - a) / stride < _LONG for a, b in pairwise(reaches)):
                marks = np.linspace(0, reaches[-1], max(round(reaches[-1] / stride), 1) + 1)
            last = new[branch[0]]
            for mark in marks[1:]:
                parents.append(last)
                joints.append(np.array([np.interp(mark, reaches, each) for each in rows[branch].T]))
                last = len(parents) - 1
            new[branch[-1]] = last
        return Tree(np.array(parents), np.array(joints)[:, :-1], np.array(joints)[:, -1])

    def grafted(self, stride: float) -> "Tree | None":
        """With neighbouring branches joined in pairs, which then share their way to the roots.

        It is None if that saves no length.
        """
        fine, used = self._resampled(stride / 3), set[int]()
        branches, parents, options = fine._branches(), fine.parents.copy(), []
        owners, ways = np.full(len(parents), -1), np.zeros(len(parents))
        above = [set[int]() for _ in branches]  # Each branch, and those that it grows from.
        for number, branch in enumerate(branches):
            owners[branch[1:]], ways[branch] = number, ways[branch[0]] + fine._reaches(branch)
            above[number] = {number} | (
                above[owners[branch[0]]] if owners[branch[0]] >= 0 else set()
            )
        for number, branch in enumerate(branches):
            hosts = np.flatnonzero([owner >= 0 and number not in above[owner] for owner in owners])
            for place, joint in enumerate(branch[1:] if len(hosts) else (), 1):
                gaps = np.linalg.norm(fine.places[hosts] - fine.places[joint], axis=1)
                costs = gaps + _DETOUR * (ways[hosts] + gaps - ways[joint]).clip(0)
                costs += np.where(gaps > _FURTHEST * stride, np.inf, 0)
                saved = ways[joint] - ways[branch[0]] - costs.min()
                options.append((saved, number, place, hosts[costs.argmin()]))
        for saved, number, place, host in sorted(options, reverse=True):
            involved = above[number] ^ above[owners[host]] | {number, owners[host]}
            if saved > _WORTH_A_GRAFT * stride and used.isdisjoint(involved):
                used |= involved
                parents[branches[number][1:place]] = -1
                parents[branches[number][place]] = host
        return Tree(parents, fine.places, fine.radii).tidied(stride) if used else None
