"""Runs a test's program in an interpreter of its own, for what belongs to a whole process."""

import os
import subprocess
import sys
import textwrap

# Defines is_interrupted(call), which gives `call` tokens that would take it hours, and has
# another thread press Ctrl-C. That thread can run only if the call has released the GIL.
IS_INTERRUPTED = """
    import os, signal, threading, time
    import numpy as np

    def is_interrupted(call):
        def interrupt():
            start = time.process_time()
            while time.process_time() < start + 0.4:
                time.sleep(0.01)
            os.kill(os.getpid(), signal.SIGINT)

        tokens = np.broadcast_to(np.float32([0.5, 1]), (1 << 22, 2))
        signal.signal(signal.SIGINT, signal.default_int_handler)
        threading.Thread(target=interrupt).start()
        try:
            call(tokens, fastrope.Rotary(2, "half_split"))
        except KeyboardInterrupt:
            return True
        return False
"""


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
