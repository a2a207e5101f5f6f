"""spark-submit --py-files mslib.zip jobs/screen.py INPUT... --out DIR"""

import sys
from pathlib import Path

if __name__ == "__main__":
    # inspect.py and profile.py in this folder would hide the standard modules of those names.
    sys.path[:] = [entry for entry in sys.path if Path(entry) != Path(__file__).resolve().parent]
    from mslib.cli import run

    run("screen")
