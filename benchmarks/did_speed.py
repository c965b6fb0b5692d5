"""CPU seconds of `did` on a panel of ten periods, beside pyfixest's did2s and R's did.

python benchmarks/did_speed.py RSCRIPT    # the path of an Rscript that has did
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
import pyfixest

import causalcombo as cc

R = """
data <- read.csv(commandArgs(TRUE)[1])
for (round in 1:3) cat(sum(system.time({
  fit <- did::att_gt("y", "time", "id", "first", data = data, control_group = "notyettreated",
                     base_period = "universal", bstrap = FALSE, cband = FALSE)
  found <- did::aggte(fit, "simple")
})[1:2]), sprintf("%.12g", found$overall.att), "\n")
"""


def panel(units):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(units).repeat(10), "time": np.tile(range(1, 11), units)})
    data["first"] = rng.choice([0, 3, 5, 7, 9], units).repeat(10)
    data["on"] = 1 * data["first"].between(1, data.time)
    return data.assign(y=data.on + rng.normal(size=len(data)))


def ours(data):
    return cc.did("y ~ 1", data, time="time", cohort="first", unit="id")


def did2s(data):
    return pyfixest.did2s(data, "y", "~ 0 | id + time", "~ on", "on", "id")


def cpu(job, data, rounds=3):
    """The median, after a small run that pays for any imports and compilation."""
    job(data.head(5000))
    times = []
    for _ in range(rounds):
        start = time.process_time()
        job(data)
        times.append(time.process_time() - start)
    return median(times)


if __name__ == "__main__":
    data = panel(100_000)
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "panel.csv"), index=False)
        (script := Path(folder, "did.R")).write_text(R)
        done = subprocess.run([sys.argv[1], script, path], capture_output=True, check=True)
    seconds, effect = np.median(np.array(done.stdout.split(), float).reshape(-1, 2), axis=0)
    np.testing.assert_allclose(ours(data).effect, effect, rtol=1e-9)
    own = cpu(ours, data, 5)
    print(
        f"did: {own:.2f} s; with event_study(): {cpu(lambda d: ours(d).event_study(), data):.2f} s"
    )
    print(f"R's did: {seconds:.2f} s, ratio {own / seconds:.3f}")
    # did2s makes a dense dummy for each unit, which for 100,000 takes 93 GiB.
    small = [cpu(job, data.head(50_000), 1) for job in (ours, did2s)]
    print(f"5,000 units: {small[0]:.2f} s; did2s: {small[1]:.2f} s")
