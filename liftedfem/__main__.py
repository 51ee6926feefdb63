"""``python -m liftedfem`` is the command ``liftedfem``."""

import sys

from liftedfem.cli import main

sys.exit(main())
