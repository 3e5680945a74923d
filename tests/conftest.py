import os

from hypothesis import settings

# Otherwise PETSc, which is handed pytest's arguments, lists them as unused.
os.environ["FIREDRAKE_DISABLE_OPTIONS_LEFT"] = "1"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
