"""Batches and parts. No GPU is needed: its choices are made from a description of one."""

import dataclasses
import types

import equinox as eqx
import numpy as np
import pandas as pd
import pyarrow as pa

import follijax as fj
from follijax.runtime import devices
from follijax.sweeps import batching
from follijax.sweeps.batching import Batch, MemberSize, batch_for
from follijax.sweeps.plan import make_plan
from follijax.sweeps.solving import arguments_for, solve_blocks, tables_of

MODEL = fj.preset("cow419-wave1")
VARY = {"s0_1": (0.05, 2.0)}
THREE_FOLLICLES = MemberSize(width=3, days=1)


def gpu(gigabytes):
    memory = {"bytes_limit": gigabytes * 2**30, "bytes_in_use": 0}
    return types.SimpleNamespace(platform="gpu", memory_stats=lambda: memory)


def assert_same_table(found, right):
    pd.testing.assert_frame_equal(found, right, rtol=1e-4, atol=2e-3)
    np.testing.assert_allclose(found.e2_peak, right.e2_peak, atol=1e-5)


def test_a_gpus_batch_follows_its_memory_and_the_work():
    def size(devices, members=10**8, member=THREE_FOLLICLES):
        return batch_for(member, members, devices, None).size

    assert size([gpu(40)]) == 2**20
    assert size([gpu(2)]) == 2 * size([gpu(1)]) < 2**20
    assert size([gpu(40)], member=MemberSize(width=30, days=100)) < 2**15
    assert size([gpu(40)], members=5000) == 8192
    assert size([gpu(40)] * 4, members=2**20) <= 2**19


def test_each_accelerator_has_a_second_worker(monkeypatch):
    first, second = gpu(1), gpu(2)
    monkeypatch.setattr(devices, "chosen_devices", lambda: [first, second])
    assert devices.workers() == [first, second, first, second]


def test_blocks_side_by_side_give_the_same_table_in_the_memory_that_was_reckoned():
    plan = make_plan(MODEL, {"gamma": (0.02, 0.3), "s0": (0.05, 2.0)}, samples=5000, step=4)
    wide = dataclasses.replace(plan, batch=Batch(8, plan.batch.block_size, is_side_by_side=True))
    found, right = (pa.concat_tables(tables_of(each, range(plan.parts))) for each in (wide, plan))
    np.testing.assert_allclose(found["e2_peak"], right["e2_peak"], rtol=1e-10)

    arguments = arguments_for(wide, wide.members.between(0, 8), np.ones(8, bool), "Tsit5", 300)
    memory = eqx.filter_jit(solve_blocks).lower(*arguments).compile().compiled.memory_analysis()
    reckoned = 8 * wide.batch.size * MemberSize(width=3, days=4).numbers
    assert reckoned / 8 < memory.temp_size_in_bytes + memory.output_size_in_bytes < reckoned


def test_the_table_does_not_depend_on_the_batch(cli, tmp_path):
    arguments = "sweep", "cow419-wave1", "--vary", "s0_1=0.05:2", "--samples", 500, "--no-report"
    assert cli(*arguments, "--batch-size", 7, "--out", tmp_path)[0] == 0
    assert_same_table(fj.read_sweep(tmp_path), fj.sweep(MODEL, VARY, samples=500))
    status, _, errors = cli(*arguments, "--batch-size", 0, "--out", tmp_path)
    assert status == 2 and "at least 1" in errors


def test_half_a_billion_members_make_a_few_hundred_files():
    assert 200 < make_plan(MODEL, {"s0": (0.05, 2)}, samples=500_000_000).parts <= 256


def test_parts_of_several_batches_and_batches_of_several_parts(tmp_path, monkeypatch):
    monkeypatch.setattr(batching, "MOST_PARTS", 3)
    right = fj.sweep(MODEL, VARY, samples=100_000)
    fj.write_sweep(tmp_path, MODEL, VARY, samples=100_000)
    first, _, last = sorted(tmp_path.glob("members/*"))
    pd.testing.assert_frame_equal(fj.read_sweep(tmp_path), right, check_exact=True)

    first.unlink()
    last.write_bytes(last.read_bytes()[:-5000] + bytes(100) + last.read_bytes()[-4900:])
    fj.write_sweep(tmp_path, MODEL, VARY, samples=100_000, batch_size=10**9)
    assert_same_table(fj.read_sweep(tmp_path), right)


def test_an_event_too_brief_for_single_precision_is_not_ok():
    class Infusion(fj.OdeModel):
        start: float = fj.parameter()
        length: float = fj.parameter()

        def initial_values(self):
            return {"y": 0.0}

        def rates(self, t, y):
            return {"y": ((t >= self.start) & (t < self.start + self.length)) / self.length}

        def jump_days(self):
            return self.start, self.start + self.length

    lengths = pd.DataFrame({"length": [1.0, 1e-2, 1e-4, 1e-5, 1e-8]})
    table = fj.sweep(Infusion(9.3, 1.0), lengths, float32=True)
    assert table.ok[:2].all() and not table.ok[3:].any()
    np.testing.assert_allclose(table.y_final[table.ok], 1, rtol=1e-3)
