"""The benchmarks of conduction in 3D."""

import sys
from collections.abc import Iterator

import numpy as np
from figures import FOLDER, HERE, OUT, Figure, ratio
from measure import REPEATS, process, replay_of, run

BLOCK, AT_EVERY_NODE = HERE / "block.toml", "control.shape=field"


def two_footprints() -> Iterator[Figure]:
    run(BLOCK, "mesh.cells=[24,24,24]", folder=FOLDER, ranks=2)  # Compiles the kernels.
    one, two = (run(BLOCK, folder=FOLDER, ranks=ranks) for ranks in (1, 2))
    costs = (each.stored.history["cost"][1:] for each in (one, two))  # Row 0 is rounding alone.
    np.testing.assert_allclose(*costs, rtol=1e-3)
    what = "512,000 nodes, two footprints"
    yield Figure(f"{what}: GB", one.process.bytes / 1e9, "the whole process", most=8)
    yield ratio(f"{what}: one rank / two", one.seconds, two.seconds, least=1.5)
    yield ratio(f"{what}: evaluations, one rank / two", one.evaluations, two.evaluations, "")
    yield ratio(f"{what}: whole command, one rank / two", one.process.seconds, two.process.seconds)


def block_command() -> Iterator[Figure]:
    run(BLOCK, AT_EVERY_NODE, "mesh.cells=[24,24,24]", folder=FOLDER)  # Compiles the kernels.
    plain = [sys.executable, "-c", "import firedrake; firedrake.BoxMesh(43, 43, 43, 1, 1, 1)"]
    tries = [
        (run(BLOCK, AT_EVERY_NODE, "mesh.cells=[43,43,43]", folder=FOLDER).process, process(plain))
        for _ in range(REPEATS)
    ]
    seconds = [min(one.seconds for one in side) for side in zip(*tries, strict=True)]
    yield ratio("43³ cells: whole command / Firedrake's import and mesh", *seconds, most=1.6)


def flux_at_every_node() -> Iterator[Figure]:
    settings = AT_EVERY_NODE, "time.end=600"
    small = run(BLOCK, *settings, "mesh.cells=[39,39,39]", folder=FOLDER, repeats=2)
    large = run(BLOCK, *settings, folder=FOLDER)
    simulated = run(replay_of(BLOCK), "time.end=600", folder=OUT / "replay")
    for what, other, most in (("its simulation", simulated, 5), ("64,000 nodes", small, 12)):
        what = f"512,000 nodes, 10 instants / {what}"
        yield ratio(what, large.seconds, other.seconds, most=most)
        yield ratio(
            f"{what}: whole command", large.process.seconds, other.process.seconds, most=most
        )
