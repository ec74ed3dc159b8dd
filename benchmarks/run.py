"""Run the benchmarks named on the command line, or all, each in a process of its own."""

import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent


def main():
    known = sorted(path.stem.removeprefix("bench_") for path in HERE.glob("bench_*.py"))
    chosen = sys.argv[1:] or known
    if not set(chosen) <= set(known):
        return f"choose from: {', '.join(known)}"
    print("| case | epiplume | peer | peer's time | ratio | target | accuracy |", flush=True)
    codes = [subprocess.call([sys.executable, HERE / f"bench_{name}.py"]) for name in chosen]
    return int(any(codes))


if __name__ == "__main__":
    sys.exit(main())
