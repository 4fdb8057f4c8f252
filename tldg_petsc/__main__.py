"""The entry point of `python -m tldg_petsc`, which is the same as the `tldg` command."""

import sys

from .cli import main

sys.exit(main())
