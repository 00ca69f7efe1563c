import os
import subprocess
import sys

import numpy as np
import pytest

from ctm_gym.model.compilation import aligned

MODULE = """from ctm_gym.model.compilation import compiled

@compiled
def double(x):
    return 2 * x

print(double(21))
"""


@pytest.mark.parametrize("home_is_writable", [True, False])
def test_code_in_a_read_only_folder_compiles_and_is_cached_if_it_can_be(tmp_path, home_is_writable):
    # A file in a folder's place keeps out even root, whom permissions do not bind.
    (tmp_path / "module.py").write_text(MODULE)
    (tmp_path / "__pycache__").touch()
    home = tmp_path / "home"
    (home.mkdir if home_is_writable else home.touch)()
    variables = os.environ | {"HOME": str(home), "XDG_CACHE_HOME": str(home / "cache")}
    variables.pop("NUMBA_CACHE_DIR", None)
    printed = subprocess.check_output([sys.executable, tmp_path / "module.py"], env=variables)
    assert printed.split() == [b"42"]
    assert any(home.rglob("*.nbc")) == home_is_writable


def test_only_the_run_that_compiles_says_so_and_it_leaves_the_garbage_collector_on(tmp_path):
    (tmp_path / "module.py").write_text(f"{MODULE}import gc; print(gc.isenabled())")
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, tmp_path / "module.py"]
    first, second = (subprocess.run(command, env=variables, capture_output=True) for _ in range(2))
    assert first.stdout.split() == second.stdout.split() == [b"42", b"True"]
    assert (first.stderr.count(b"compiling"), second.stderr) == (1, b"")


def test_arrays_of_any_size_start_on_a_cache_line():
    for rows in range(1, 20):
        array = aligned(rows, 3, np.arange(rows)[:, None])
        assert array.ctypes.data % 64 == 0
        assert array.flags.c_contiguous
        assert array.tolist() == [[row] * 3 for row in range(rows)]
