import sys

from mpecdemand.cli.main import main

sys.exit(main())
