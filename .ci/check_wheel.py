"""Install bayesnuis away from the checkout, from a built wheel and from a git URL, and run its demos read-only.

The two installs must hold the same files, so the demos run in one.

Each install is a new environment that borrows this one's dependencies, but not its editable link to the checkout.
"""

import os
import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path

from bayesnuis.methods import ANALYSES

ROOT = Path(__file__).resolve().parents[1]
USE = """
import bayesnuis as bn
from bayesnuis.cli import app
from bayesnuis.methods import ANALYSES

print(bn.__file__)
trial = bn.simulate.stepped_wedge_robust()
bn.load(bn.stepped_wedge_lmm(trial.data, **trial.arguments).save("fit")).report("report.html")
for name in ANALYSES:
    app(["demo", name], standalone_mode=False)
"""


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    if done.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def install(source, folder):
    """The installed packages' files, with their contents."""
    venv.create(folder, symlinks=True)
    run(
        sys.executable,
        "-m",
        "pip",
        "--python",
        folder / "bin" / "python",
        "install",
        "--no-deps",
        "--no-compile",
        source,
    )
    site = next(folder.glob("lib/*/site-packages"))
    files = (path for package in ("bayesnuis", "estimators") for path in (site / package).rglob("*"))
    return {path.relative_to(site): path.read_bytes() for path in files if path.is_file()}


def use(folder):
    site = next(folder.glob("lib/*/site-packages"))
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    # Permissions do not stop root, so a file takes the place of each folder in which numba would keep its cache.
    for package in site.glob("*/**/__init__.py"):
        package.with_name("__pycache__").touch()
    (work := folder / "work").mkdir()
    (work / "cache").touch()
    before = sorted(site.rglob("*"))
    options = {"cwd": work, "env": os.environ | {"XDG_CACHE_HOME": str(work / "cache"), "PYTHONPATH": ""}}
    printed = run(folder / "bin" / "python", "-c", USE, **options)
    assert printed.startswith(str(site))
    assert printed.count("This trial is simulated") == len(ANALYSES)
    assert "This trial is simulated" in run(folder / "bin" / "bayesnuis", "demo", "stepped_wedge_lmm", **options)
    assert sorted(site.rglob("*")) == before


def repository(folder):
    """The files as they are now, committed or not."""
    run("git", "init", "--bare", folder)
    git = ("git", "--git-dir", folder, "--work-tree", ROOT, "-c", "user.name=check", "-c", "user.email=check@invalid")
    run(*git, "add", "--all", cwd=ROOT)
    run(*git, "commit", "--no-gpg-sign", "--message", "Check")
    return f"git+{folder.as_uri()}"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        place = Path(name).resolve()
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", place, ROOT)
        from_wheel = install(next(place.glob("*.whl")), place / "wheel")
        assert from_wheel == install(repository(place / "source.git"), place / "git")
        use(place / "wheel")
        print("The wheel and the git URL install the same files, and every demo ran.")
