"""With this folder on PYTHONPATH, every process lacks pymetis, as on Windows."""

import sys

sys.modules["pymetis"] = None
