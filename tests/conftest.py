import os

from hypothesis import HealthCheck, settings

# Otherwise PETSc, which is handed pytest's arguments, lists them as unused.
os.environ["FIREDRAKE_DISABLE_OPTIONS_LEFT"] = "1"

# Ranks that take turns on one core are quick. Ranks that wait for another test's core are not.
if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    cores = sorted(os.sched_getaffinity(0))
    share = int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    os.sched_setaffinity(0, cores[int(worker.removeprefix("gw")) :: share] or cores)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
