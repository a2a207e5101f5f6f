import ast
import subprocess
import sys
from pathlib import Path

import mslib

PACKAGE = Path(mslib.__file__).parent
NUMERICAL = {"spectrum", "chromatogram", "align", "stats"}


def imports():
    """(the importing subpackage or module, what it imports, the file)"""
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for alias in node.names:
                    yield path.relative_to(PACKAGE).parts[0].removesuffix(".py"), prefix + alias.name, path.name


def test_imports_point_one_way():
    forbidden = {
        "pyspark": lambda part: part != "spark",
        "mslib.spark.": lambda part: part not in ("spark", "cli", "__init__"),
        "mslib.io.": lambda part: part in NUMERICAL,
        "mslib.report.": lambda part: part not in ("spark", "report"),
        "mslib.cli": lambda part: part != "__main__",
    }
    found = list(imports())
    assert len(found) > 500
    assert [it for it in found for name, rule in forbidden.items() if it[1].startswith(name) and rule(it[0])] == []


def test_help_loads_nothing_heavy():
    probe = "import sys, mslib.cli; print(sorted({'numpy', 'pyarrow', 'pyspark'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", probe], text=True, cwd=PACKAGE.parent).strip() == "[]"


def test_every_public_name_exists_and_is_documented():
    assert all(getattr(mslib, name).__doc__ for name in mslib.__all__)
