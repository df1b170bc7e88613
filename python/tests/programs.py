"""Runs a test's program in an interpreter of its own, for what belongs to a whole process."""

import os
import subprocess
import sys
import textwrap


def run_program(*parts, **environment):
    """Returns what it printed. It must succeed, and write nothing to stderr."""
    done = subprocess.run(
        [sys.executable, "-W", "ignore", "-c", "\n".join(map(textwrap.dedent, parts))],
        env={**os.environ, **environment},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.strip()
