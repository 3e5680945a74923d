"""The keys of a case file. Checking them needs no Firedrake, so mistakes are reported at once."""

from .case import Case

__all__ = ["Case"]
