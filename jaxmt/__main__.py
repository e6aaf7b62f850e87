import sys

from jaxmt.cli import main

sys.exit(main())
