"""Compiled kernels are kept on disk, and must never outlive their source."""

import subprocess
import sys
from pathlib import Path

import ubi_ray

SOURCES = {
    "__init__": "",
    "unrelated": "",
    "rates": "RATE = 2\n",
    "inner": """
from ubi_ray.compute.compiled import inlined
from toy.rates import RATE

@inlined
def scaled(x):
    return RATE * x
""",
    "outer": """
from ubi_ray.compute.compiled import kernel
from toy import inner

@kernel
def answer(x):
    return inner.scaled(x)
""",
}
ASK = """
from toy import unrelated
from toy.outer import answer
from ubi_ray.compute.compiled import needs_compiling

foreseen, result = needs_compiling(answer), answer(10)
assert foreseen == (not answer.stats.cache_hits)
print(result, "reused" if answer.stats.cache_hits else "compiled")
"""


def test_a_kernel_is_compiled_again_only_when_what_it_imports_changes(tmp_path):
    (tmp_path / "toy").mkdir()
    (tmp_path / "ubi_ray").symlink_to(Path(ubi_ray.__file__).parent)

    def after_writing(**sources):
        for name, source in sources.items():
            (tmp_path / f"toy/{name}.py").write_text(source)
        return subprocess.check_output([sys.executable, "-B", "-c", ASK], cwd=tmp_path, text=True)

    assert after_writing(**SOURCES) == "20 compiled\n"
    assert after_writing(unrelated="RATE = 9\n") == "20 reused\n"
    assert after_writing(inner=SOURCES["inner"].replace("*", "+")) == "12 compiled\n"
    assert after_writing(rates="RATE = 3\n") == "13 compiled\n"
