"""Time and peak memory of whole processes as the members grow."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import once, remark

CHAIN = "\n".join(
    ["time 1 to 1000", "k = 0.01 ± 20%"]
    + [f"init x{i} = {int(i == 0)}" for i in range(10)]
    + [f"x{i} -> x{i + 1} @ k * x{i}" for i in range(9)]
)


def measure(label, model, members):
    command = [
        sys.executable,
        "-m",
        "epiplume",
        "forecast",
        model,
        f"--samples={members}",
        "--quiet",
    ]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    seconds, (_, status, usage) = once(lambda: os.wait4(process.pid, 0))
    if status:
        raise SystemExit(f"{label} failed")
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    remark(
        f"{label}, {members:,} members: {seconds:.1f} s, "
        f"{1e6 * seconds / members:.2f} µs each, {megabytes:.0f} MB"
    )


def main():
    for members in (10**6, 5 * 10**6, 10**7, 2 * 10**7):
        measure("cocaine", "cocaine", members)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "chain.plume")).write_text(CHAIN, encoding="utf-8")
        measure("10 states at 1,000 times", path, 10**6)


if __name__ == "__main__":
    main()
