"""Install bayesnuis away from the checkout, from a built wheel and from a git URL, and run its demos read-only.

Each install is a new environment that borrows this one's dependencies, but not its editable link to the checkout.
"""

import os
import subprocess
import sys
import sysconfig
import tempfile
import venv
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from bayesnuis.methods import ANALYSES

ROOT = Path(__file__).resolve().parents[1]
REPORT = """
import bayesnuis as bn
trial = bn.simulate.stepped_wedge_robust()
bn.load(bn.stepped_wedge_lmm(trial.data, **trial.arguments).save("fit")).report("report.html")
print(bn.__file__)
"""


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    if done.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def check(source, folder):
    venv.create(folder, symlinks=True)
    python, site = folder / "bin" / "python", next(folder.glob("lib/*/site-packages"))
    run(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", "--no-compile", source)
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    # Permissions do not stop root, so a file takes the place of each folder in which numba would keep its cache.
    for package in site.glob("*/**/__init__.py"):
        package.with_name("__pycache__").touch()
    (work := folder / "work").mkdir()
    (work / "cache").touch()
    before = sorted(site.rglob("*"))
    options = {"cwd": work, "env": os.environ | {"XDG_CACHE_HOME": str(work / "cache"), "PYTHONPATH": ""}}
    assert run(python, "-c", REPORT, **options).startswith(str(site))
    for name in ANALYSES:
        assert "This trial is simulated" in run(folder / "bin" / "bayesnuis", "demo", name, **options)
    assert sorted(site.rglob("*")) == before
    print(f"{folder.name}: every demo ran")


def repository(folder):
    """The files as they are now, committed or not."""
    run("git", "init", "--bare", folder)
    git = ("git", "--git-dir", folder, "--work-tree", ROOT, "-c", "user.name=check", "-c", "user.email=check@invalid")
    run(*git, "add", "--all", cwd=ROOT)
    run(*git, "commit", "--no-gpg-sign", "--message", "Check")
    return f"git+{folder.as_uri()}"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name, ThreadPoolExecutor() as pool:
        place = Path(name).resolve()
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", place, ROOT)
        sources = next(place.glob("*.whl")), repository(place / "source.git")
        list(pool.map(check, sources, [place / "wheel", place / "git"]))
