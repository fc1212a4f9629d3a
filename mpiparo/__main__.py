"""`python -m mpiparo`."""

import sys

from mpiparo.cli import main

sys.exit(main())
