"""Time and peak memory of whole processes as the members grow."""

import os
import subprocess
import sys

from harness import megabytes, once, remark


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

    remark(
        f"{label}, {members:,} members: {seconds:.1f} s, "
        f"{1e6 * seconds / members:.2f} µs each, {megabytes(usage):.0f} MB"
    )


def main():
    for members in (10**6, 5 * 10**6, 10**7, 2 * 10**7):
        measure("cocaine", "cocaine", members)


if __name__ == "__main__":
    main()
