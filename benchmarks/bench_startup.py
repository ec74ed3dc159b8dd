"""The whole process of a small forecast, against `import numpy`. No kernel is kept on disk."""

import compileall
import statistics
import subprocess
import sys
from pathlib import Path

import epiplume

from harness import once, remark


def main():
    # pip does this on installation, for NumPy too; an editable checkout may lack it.
    compileall.compile_dir(Path(epiplume.__file__).parent, quiet=1)
    commands = (
        [Path(sys.executable).with_name("epiplume"), "forecast", "cocaine", "--samples", "5000"],
        [sys.executable, "-c", "import numpy"],
    )
    rounds = [
        [once(lambda c=c: subprocess.run(c, check=True, capture_output=True))[0] for c in commands]
        for _ in range(21)
    ]
    ours, numpy = map(statistics.median, zip(*rounds, strict=True))
    verdict = "met" if ours <= 5 * numpy else "MISSED"
    remark(
        f"start-up: {ours:.3f} s, {ours / numpy:.1f}× import numpy ({numpy:.3f} s); "
        f"at most 5×, {verdict}"
    )


if __name__ == "__main__":
    main()
