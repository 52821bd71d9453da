import os

from pdeopt.resources import use_one_thread

use_one_thread()
os.environ.setdefault("UCX_TLS", "self,sm,tcp")

from hypothesis import settings  # noqa: E402
from mpi4py import MPI  # noqa: E402, F401  (the DOLFINx wheel finds libmpi only after this)

settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")
