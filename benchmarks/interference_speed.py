"""Time and peak memory of bn.interference, with its defaults, on the cholera-sized study and on a tenth of it."""

import resource
import time
import warnings

import bayesnuis as bn


def seconds(clusters):
    study = bn.simulate.cholera(clusters)
    start = time.process_time()
    bn.interference(study.data, **study.arguments).tidy()
    spent, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{clusters:,} clusters, {len(study.data):,} people: {spent:.1f} s, peak so far {peak:.2f} GB")
    return spent


if __name__ == "__main__":
    warnings.simplefilter("ignore", bn.BayesnuisWarning)
    seconds(50)  # pays for the imports
    small, large = seconds(563), seconds(5625)
    print(f"Ten times the clusters took {large / small:.1f} times as long.")
