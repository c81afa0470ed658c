"""Time and peak memory of bn.interference, with its defaults, on the cholera-sized study."""

from timing import peak, timed

import bayesnuis as bn

if __name__ == "__main__":
    study = bn.simulate.cholera()
    seconds = timed(lambda: bn.interference(study.data, **study.arguments).tidy())[1]
    print(f"{len(study.data):,} people, imports included: {seconds:.1f} s, {peak()}")
