"""python -m benchmarks.training [--cache FILE] [--plot FILE] [--only text-skewed ...]"""

import os
import sys

from benchmarks.training import main
from netqdsg.settings import ONE_THREAD

os.environ.update(ONE_THREAD)
main(sys.argv[1:])
