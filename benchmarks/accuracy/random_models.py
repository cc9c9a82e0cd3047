"""How often random models with known answers come out right, told or silently wrong.

The arguments are the number of cases of each kind, and perhaps the names of some families or kinds.
"""

import collections
import gc
import sys

import jax

from tests.random_models import FAMILIES, run

FIRST_SEED = 1000  # The tests take the seeds before it.


def main(count: int, names: list[str]) -> int:
    wrong = 0
    for family, cases in FAMILIES.items():
        for case in cases:
            if names and not {family, case.__name__} & set(names):
                continue
            counts = collections.Counter[str]()
            for seed in range(FIRST_SEED, FIRST_SEED + count):
                outcome, reason = run(case, seed)
                counts[outcome] += 1
                if outcome != "right" and counts[outcome] <= 5:
                    print(f"    seed {seed} is {outcome}: {reason[:200]}")
            shown = ", ".join(
                f"{counts[outcome]} {outcome}" for outcome in ("right", "told", "wrong")
            )
            print(f"{family}, {case.__name__}: {shown}", flush=True)
            wrong += counts["wrong"]
            jax.clear_caches()
            gc.collect()
    return wrong


if __name__ == "__main__":
    sys.exit(bool(main(int(sys.argv[1]) if sys.argv[1:] else 150, sys.argv[2:])))
