"""`python -m benchmarks [NAME...]`, or `make bench ONLY=NAME`.

Every module of this package that defines `main()` is a section of the report, so a new one needs no registering.
"""

import re
import sys
from importlib import import_module
from pathlib import Path


def section_names():
    """Found by reading the files, because a module that is not a section may import what is not installed here."""
    modules = sorted(Path(__file__).parent.glob("[a-z]*.py"))
    names = [module.stem for module in modules if re.search(r"^def main\(", module.read_text(), re.MULTILINE)]
    names.remove("paper")  # `make paper` runs that one
    return names


def run(wanted):
    names = section_names()
    unknown = [name for name in wanted if name not in names]
    if unknown:
        sys.exit(f"there is no benchmark {', '.join(unknown)}: choose from {', '.join(names)}")
    for name in wanted or names:
        print(f"\n## {name}\n", flush=True)
        import_module(f"benchmarks.{name}").main()


if __name__ == "__main__":
    run(sys.argv[1:])
