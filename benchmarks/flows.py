"""The benchmarks of buoyant flow."""

from collections.abc import Iterator

import openfoam
from figures import FOLDER, HERE, OUT, Figure, ratio
from measure import REPEATS, gradient_times, run

CUBE = HERE / "cube.toml"
NUSSELT = 4.3371  # At Ra = 1e5: Tric, Labrosse and Betrouni (2000).


def gallium() -> Iterator[Figure]:
    run("gallium", "time.end=15", folder=FOLDER)  # Compiles the kernels.
    tries = [
        (run("gallium", folder=FOLDER), openfoam.melt(OUT / "openfoam")) for _ in range(REPEATS)
    ]
    ours = min((one for one, _ in tries), key=lambda one: one.process.seconds)
    seconds, share = min(peer for _, peer in tries)
    yield ratio("`gallium`, whole command: OpenFOAM / ours", seconds, ours.process.seconds, least=3)
    own_share = ours.stored.history["liquid_volume"][-1] / (0.0889 * 0.0635)
    yield ratio("`gallium`, melted share: OpenFOAM / ours", share, own_share, "")


def flow_gradient() -> Iterator[Figure]:
    times = gradient_times("cavity", 10)
    yield ratio("10 steps with flow: cost and gradient / simulation", *times, most=2)


def cube() -> Iterator[Figure]:
    small = run(CUBE, folder=FOLDER, repeats=1 + REPEATS)
    large = run(CUBE, "mesh.cells=[20,20,20]", folder=FOLDER, repeats=2)
    yield ratio("the cube at Ra = 1e4: 20³ / 10³ cells", large.seconds, small.seconds, most=16)


def lively_cube() -> Iterator[Figure]:
    settings = "material.expansion=71000", "mesh.cells=[20,20,20]"
    run(CUBE, settings[0], "time.end=0.1", folder=FOLDER, ranks=2)  # Compiles the kernels.
    one, two = (run(CUBE, *settings, folder=FOLDER, ranks=ranks) for ranks in (1, 2))
    found, what = one.stored.history["heat_flow_left"][-1], "the cube at Ra = 1e5, 20³ cells"
    off = 100 * abs(found / NUSSELT - 1)
    yield Figure(f"{what}: % off in Nusselt number", off, f"{found:.4f} for {NUSSELT}", most=1)
    yield Figure(f"{what}: GB", one.process.bytes / 1e9, "the whole process", most=8)
    yield ratio(f"{what}: one rank / two", one.seconds, two.seconds, least=1.5)
