"""`python -m basix_pyramid`."""

import sys

from basix_pyramid.cli import main

sys.exit(main())
