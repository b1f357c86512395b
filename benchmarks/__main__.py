"""`python -m benchmarks [NAME...]`, or `make bench ONLY=NAME`."""

import sys
from importlib import import_module

NAMES = ("policies", "hostile", "speed", "engines", "failover", "memory")

if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"no benchmark {', '.join(unknown)}: choose from {', '.join(NAMES)}")
for name in sys.argv[1:] or NAMES:
    print(f"\n## {name}\n", flush=True)
    import_module(f"benchmarks.{name}").main()
