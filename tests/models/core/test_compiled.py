"""The kernels' cache on disk never serves stale code."""

import ast
import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import posl_models

HEADER = "from posl_models.core.compiled import kernel\n"
CALLER = """
from callee import inner
from constant import SHIFT

@kernel
def outer():
    return inner() + SHIFT

print(outer(), sum(outer.stats.cache_hits.values()))
"""


def test_a_kernel_is_cached_until_a_kernel_or_a_constant_that_it_imports_changes(tmp_path):
    def result_and_hits(inner, shift):
        (tmp_path / "callee.py").write_text(f"{HEADER}@kernel\ndef inner():\n    return {inner}\n")
        (tmp_path / "constant.py").write_text(f"SHIFT = {shift}\n")
        return subprocess.check_output([sys.executable, "-B", tmp_path / "caller.py"], text=True).strip()

    (tmp_path / "caller.py").write_text(HEADER + CALLER)
    assert [result_and_hits(*each) for each in [(1, 10), (1, 10), (2, 10), (2, 20)]] == ["11 0", "11 1", "12 0", "22 0"]


def test_a_kernel_is_compiled_anew_when_the_fields_of_a_named_tuple_change_places(tmp_path):
    def result(first, second):
        pair = f"from typing import NamedTuple\nclass Pair(NamedTuple):\n    {first}: int\n    {second}: int\n"
        (tmp_path / "pair.py").write_text(pair)
        return subprocess.check_output([sys.executable, "-B", tmp_path / "user.py"], text=True).strip()

    user = "from pair import Pair\n@kernel\ndef low(pair):\n    return pair.low\nprint(low(Pair(low=1, high=2)))"
    (tmp_path / "user.py").write_text(HEADER + user)
    assert [result("low", "high"), result("high", "low")] == ["1", "1"]


def test_no_two_named_tuples_look_alike_to_numba():
    """It tells them apart by name and fields alone, and on a clash takes its slow path at every call."""
    root = Path(posl_models.__file__).parent
    found = Counter(
        (node.name, *(each.target.id for each in node.body if isinstance(each, ast.AnnAssign)))
        for path in root.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ClassDef) and "NamedTuple" in map(ast.unparse, node.bases)
    )
    assert max(found.values()) == 1, found.most_common(1)


def test_a_process_says_once_that_it_compiles_and_the_next_says_nothing(tmp_path):
    script = "from posl_models.features.summary.running import decay\ndecay(1.0, 1.0), decay(1, 1)"
    environment = os.environ | {"NUMBA_CACHE_DIR": tmp_path}
    said = [subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True).stderr for _ in "12"]
    assert said == [b"posl is compiling, once. That can take a minute.\n", b""]
