"""`python -m p2px` is the `p2px` command."""

import sys

from p2px.cli import main

sys.exit(main())
