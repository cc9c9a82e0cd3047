"""Does the default fit find the optimum? 30 noisy simulated cows against a SciPy multi-start."""

import multiprocessing

import numpy as np

import follijax as fj
from benchmarks.simulated.cows import observe, random_model
from benchmarks.speed.scipy_baseline import scipy_fit

if __name__ == "__main__":
    rng, herd, problems = np.random.default_rng(1), {}, []
    for k in range(30):
        cow = observe(
            random_model(rng, 2 + k % 5),
            rng,
            f"simulated-{k}",
            scans=np.arange(11.0),
            bloods=np.empty(0),
        )
        herd[cow.name] = cow
        rows = [(row.day, cow.follicles.index(row.follicle), row.value) for row in cow.measurements]
        problems.append([np.array(column) for column in zip(*rows, strict=True)])
    ours = np.array([result.size.rmsd for _, result in fj.fit_herd(herd)])
    with multiprocessing.get_context("spawn").Pool() as pool:
        ratio = ours / pool.starmap(scipy_fit, problems, chunksize=1)
    print(f"within 0.5% of SciPy's best: {np.sum(ratio <= 1.005)} of 30")
    print(f"RMSD over SciPy's: {ratio.min():.5f} to {ratio.max():.5f}")
