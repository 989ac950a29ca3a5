"""`python -m jaxslopes`."""

import sys

from jaxslopes.cli.main import main

sys.exit(main())
