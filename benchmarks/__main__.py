"""python -m benchmarks [NAME ...]"""

import logging
import os
import sys
from importlib import import_module

from netqdsg.settings import ONE_THREAD

NAMES = (
    "speed",
    "releases",
    "scale",
    "long_vectors",
    "training",
    "training_time",
    "batching",
    "emulation",
    "traces",
    "timeline",
    "shaping",
    "tcp_loss",
    "unreliable",
    "changing",
    "peer_faults",
    "one_way",
    "accuracy",
    "seeded_fits",
    "tables",
    "peers_on_wire",
    "fit_speed",
    "masks",
    "methods",
    "tuning",
    "comparing",
    "table_loading",
    "predicting",
    "large_topologies",
)

if __name__ == "__main__":
    os.environ.update(ONE_THREAD)
    logging.getLogger("netqdsg").setLevel(logging.ERROR)
    for name in sys.argv[1:] or NAMES:
        if name not in NAMES:
            sys.exit(f"There is no benchmark {name!r}: choose from {', '.join(NAMES)}.")
        print(f"\n## {name}\n", flush=True)
        import_module(f"benchmarks.{name}").main()
