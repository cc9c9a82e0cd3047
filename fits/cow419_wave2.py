"""Fit the second wave of cow 419 (Cummins et al. 2012), and write its parameters beside this script."""

from pathlib import Path

from parameter_table import write_parameters

import follijax as fj

result = fj.fit(fj.read("cow419-wave2")["cow419-wave2"], intervals="profile")
print(result)
write_parameters(result, Path(__file__).with_suffix(".csv"))
