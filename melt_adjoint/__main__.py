"""`python -m melt_adjoint`, which is the melt-adjoint command."""

import sys

from .cli.main import main

sys.exit(main())
