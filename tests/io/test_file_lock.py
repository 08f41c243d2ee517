"""The writers' lock keeps out other processes, and is free once its holder is dead."""

import subprocess
import sys
import threading

from xalloc._io.file_lock import lock_beside

HOLDER = """
import sys
from xalloc._io.file_lock import FileLock
FileLock(sys.argv[1]).acquire()
print(flush=True)
sys.stdin.read()
"""


def test_a_killed_holder_frees_the_lock(tmp_path):
    with lock_beside(tmp_path / "draft.nc") as lock:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen([sys.executable, "-c", HOLDER, lock.path], **pipes) as holder:
            holder.stdout.readline()
            (waiting := threading.Thread(target=lock.acquire, daemon=True)).start()
            waiting.join(0.2)
            assert waiting.is_alive()
            holder.kill()
        waiting.join(20)
        assert not waiting.is_alive()
        lock.release()
    assert not list(tmp_path.iterdir())
