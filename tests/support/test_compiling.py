import os
import subprocess
import sys


def test_only_a_first_compile_says_what_it_is_doing(tmp_path):
    program = (
        "import numpy as np; from lisactl.constellation.links import delayed\n"
        "print(round(delayed(np.arange(99.0), 50, np.array([0.5]))[0], 6))"
    )
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "capture_output": True}
    first, second = (subprocess.run([sys.executable, "-c", program], **options) for _ in range(2))
    assert first.stderr.startswith(b"Compiling the light delays") and not second.stderr
    assert first.stdout.strip() == second.stdout.strip() == b"49.5"
