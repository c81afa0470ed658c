"""`bn.read` against `pandas.read_csv` on a large CSV file, in time and peak memory, each in a process of its own."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

SCRIPT = """
import sys, time, pandas, bayesnuis
start = time.process_time()
table = {}(sys.argv[1])
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(time.process_time() - start, int(peak.split()[1]) / 1024)
"""


def tables(rng):
    rows = 1_000_000
    trial = {
        "ward": np.char.add("Ward ", rng.integers(400, size=rows).astype(str)),
        "month": rng.choice(pd.date_range("2021-01-01", periods=12, freq="MS").astype(str), rows),
        "id": np.arange(rows),
        "on": rng.choice(["yes", "no"], rows),
        "age": rng.integers(18, 90, rows),
    }
    measures = {f"x{k}": np.where(rng.random(rows) < 0.02, np.nan, rng.normal(size=rows).round(5)) for k in range(7)}
    yield "a trial", pd.DataFrame(trial | measures)
    yield "long decimals", pd.DataFrame(rng.normal(size=(rows // 2, 10))).add_prefix("x")
    yield "text ids", pd.DataFrame(trial | measures).assign(id=lambda table: "P-" + table["id"].astype(str))


def measure(reader, path):
    runs = [subprocess.check_output([sys.executable, "-c", SCRIPT.format(reader), path]).split() for _ in range(3)]
    return np.array(runs, dtype=float).min(axis=0)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for name, table in tables(np.random.default_rng(0)):
            table.to_csv(path := Path(folder, "table.csv"), index=False)
            ours, theirs = measure("bayesnuis.read", path), measure("pandas.read_csv", path)
            time, memory = ours / theirs
            print(
                f"{name}, {path.stat().st_size / 1e6:.0f} MB: {ours[0]:.1f} s against {theirs[0]:.1f} s, {time:.2f} "
                f"times; {ours[1]:.0f} MB against {theirs[1]:.0f} MB, {memory:.2f} times"
            )
