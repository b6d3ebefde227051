import numpy as np

import explorer
from tests.benchmarks.timing import show, warm
from tests.cases import HEMT

LAWS = {"materials.m_gan.k_exponent": -1.4, "materials.m_sic.k_exponent": -1.5}


def run(folder):
    linear = explorer.load_study(HEMT)
    rng = np.random.default_rng(0)
    times, power = np.cumsum(rng.uniform(1e-9, 2e-8, 10**6)), rng.uniform(0, 1, (10**6, 8))
    for name, study in {"constant k": linear, "k(T)": linear.with_values(LAWS)}.items():
        (seconds,) = warm(lambda s=study: explorer.simulate_power(s, times, power).rise, repeats=3)
        show(f"a million uneven steps of 8 ports, {name}", f"{seconds:.2f} s", "target 2 s")
