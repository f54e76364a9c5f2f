import sys

from treekkt.cli import main

sys.exit(main())
