"""Machine code on disk follows the files that it was made from."""

import sys

from tests.support import Process

FILES = {
    "__init__": "",
    "named": "from .deep import (\n    DEEP,\n)\nNAMED = DEEP + 1",
    "deep": "DEEP = 10",
    "whole": "WHOLE = 100",
    "dotted": "DOTTED = 1000",
    "folder/__init__": "FOLDER = 10000",
    "step": "from llrfdiag.estimator.jit import inlined\n@inlined\ndef step():\n    return 100000",
    "unused": "UNUSED = 1",
    "kernel": """\
import small.dotted
from llrfdiag.estimator.jit import compiled
from small import whole
from small.folder import FOLDER
from small.named import NAMED
from small.step import step

@compiled
def kernel():
    return NAMED + whole.WHOLE + small.dotted.DOTTED + FOLDER + step()
""",
}
# A fork has numba loaded and nothing of `small`, as a new process would after its imports.
PROGRAM = """\
import os, pathlib, sys
from llrfdiag.estimator.jit import compiled

compiled(lambda: 0)()
for name in sys.argv[1:]:
    if name:
        path = pathlib.Path(f"small/{name}.py")
        path.write_text(path.read_text().replace(" 1", " 2"))
    if not os.fork():
        import small.unused
        from small.kernel import kernel
        print(kernel(), "loaded" if kernel.stats.cache_hits else "compiled", flush=True)
        os._exit(0)
    os.wait()
"""


def test_an_edit_to_any_imported_file_shows_and_leaves_no_old_code(tmp_path):
    for name, text in FILES.items():
        path = tmp_path / "small" / f"{name}.py"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    (tmp_path / "program.py").write_text(PROGRAM)
    edits = ["", "unused", "named", "deep", "whole", "dotted", "folder/__init__", "step"]
    env = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    with Process([sys.executable, "program.py", *edits], cwd=tmp_path, env=env) as process:
        assert process.wait() == 0
        assert process.stdout.splitlines() == [
            "111111 compiled",
            "111111 loaded",
            *(f"{value} compiled" for value in (111112, 111122, 111222, 112222, 122222, 222222)),
        ]
    assert sorted(path.suffix for path in tmp_path.glob("cache/*/kernel.*")) == [".nbc", ".nbi"]
