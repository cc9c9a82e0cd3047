"""Fit the built-in simulated cow, and write its parameters beside this script."""

from pathlib import Path

from parameter_table import write_parameters

import follijax as fj

truth = fj.preset("cow419-wave1")
cow = fj.read("simulated-cow")["simulated-cow"]
result = fj.fit(cow, joint=True, fix={"s0": truth.s0}, intervals="profile")
print(result)
write_parameters(result, Path(__file__).with_suffix(".csv"))
