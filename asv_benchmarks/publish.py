"""Measures sections of the performance page, and writes them into it and into the README.

`python -m asv_benchmarks.publish [section ...]` takes all the page's sections by default.
"""

import subprocess
import sys

from . import chart, pages

PAGE = pages.ROOT / "docs/performance.md"


def measured(section):
    """In a process of its own, so that no section inherits another's threads or memory."""
    command, lines = [sys.executable, "-m", f"{__package__}.ratios", section], []
    with subprocess.Popen(command, cwd=pages.ROOT, stdout=subprocess.PIPE, text=True) as process:
        for line in process.stdout:
            print(line, end="", flush=True)
            lines.append(line)
    return None if process.returncode else "".join(lines)


def publish(sections):
    known, failed = pages.generated(PAGE), []
    # These need peers that this environment lacks, and publish themselves.
    del known["race"], known["biology"]
    if unknown := set(sections) - known.keys():
        raise SystemExit(f"The page has no {', '.join(unknown)}. Give some of {', '.join(known)}.")
    for section in sections or known:
        if (text := measured(section)) is None:
            failed.append(section)
        else:
            pages.fill(PAGE, section, text)
    chart.update_readme()
    if failed:
        raise SystemExit(f"These failed, and keep their old figures: {', '.join(failed)}.")


if __name__ == "__main__":
    publish(sys.argv[1:])
