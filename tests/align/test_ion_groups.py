"""Rows that a chemist can group by eye."""

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_matrix

from mslib.align.ion_groups.assemble import group_ions
from mslib.align.ion_groups.pairs import Ions, Windows, find_pairs
from mslib.align.ion_groups.relations import decoy_tables, relations_of
from mslib.params.groups import GroupsParams

FORMS, WINDOWS = GroupsParams().forms(), Windows(15e-6, 0.004, 6.0)
GLUCOSE = {"[M+H]+": 181.0707, "[M+Na]+": 203.0526, "[M+H-H2O]+": 163.0601, "[2M+Na]+": 383.1160}


def ions_of(mz, values=None, **columns):
    usual = {"rt": 100.0, "charge": 0, "polarity": 1, "faims_cv": 0.0, "fraction": 0, "intensity": 1e5, "width": 4.0}
    rows = pd.DataFrame({"mz": list(mz)} | usual | columns)
    values = np.ones((len(rows), 2)) if values is None else np.array(values, float)
    return Ions(rows, csr_matrix((values > 0) * rows[["rt"]].to_numpy()), csr_matrix(values))


def grouped(ions):
    return group_ions(ions, FORMS, WINDOWS, 0.2).members.sort_index()


def test_the_ions_of_glucose_get_their_names_and_its_mass():
    members = grouped(ions_of([*GLUCOSE.values(), 250.1234]))
    assert members["adduct"].tolist() == list(GLUCOSE)
    assert members["main"].tolist() == [0] * 4
    assert members["neutral_mass"].tolist() == pytest.approx([180.0634] * 4, abs=1e-4)


@pytest.mark.parametrize(
    "other",
    [
        {"rt": [100, 100, 100, 104]},
        {"charge": [1, 1, 1, 2]},
        {"faims_cv": [-45, -45, -45, -60]},
        {"values": [[1, 0], [1, 0], [1, 0], [0, 1]]},  # as in another fraction
    ],
)
def test_the_mass_alone_is_not_enough(other):
    assert grouped(ions_of(GLUCOSE.values(), **other)).index.tolist() == [0, 1, 2]


def test_a_ladder_of_water_losses_is_not_chained():
    members = grouped(ions_of(500.3 - 18.010565 * np.arange(6)))
    lost = members["adduct"].map({"[M+H]+": 0, "[M+H-H2O]+": 1, "[M+H-2H2O]+": 2})
    assert members["main"].nunique() == 2
    assert (members.index - members["main"]).tolist() == lost.tolist()


def test_a_leftover_isotope_follows_its_ion():
    members = grouped(ions_of([*GLUCOSE.values(), 204.0560], intensity=[1e5] * 4 + [7e3]))
    assert members["main"].tolist() == [0] * 5
    assert members["adduct"].isna().tolist() == [False] * 4 + [True]


def test_tryptophan_loses_ammonia_and_a_polyether_gains_it():
    tryptophan, peg = [205.0972, 188.0706, 170.0600], [371.2276, 388.2541, 393.2095]
    members = grouped(ions_of(tryptophan + peg, rt=[100] * 3 + [200] * 3, intensity=[3e4, 1e5, 3e3, 1e4, 1e6, 1e5]))
    assert members["adduct"].tolist() == ["[M+H]+", "[M+H-NH3]+", "[M+H-H2O-NH3]+", "[M+H]+", "[M+NH4]+", "[M+Na]+"]
    assert members["neutral_mass"].tolist() == pytest.approx([204.0899] * 3 + [370.2203] * 3, abs=1e-4)


def test_the_search_agrees_with_brute_force():
    rng = np.random.default_rng(0)
    mz, rt = rng.uniform(100, 300, 300), rng.uniform(1, 40, 300)
    relations, wide = relations_of(FORMS[:7], {1})[:-3], Windows(0, 0.05, 6.0)
    expected = {
        (number, i, j)
        for number, it in enumerate(relations)
        for i, j in np.argwhere((abs(mz - (it.slope * mz + it.offset)[:, None]) <= 0.05) & (abs(rt - rt[:, None]) <= 6))
    }
    pairs = find_pairs(ions_of(mz, rt=rt), [relations], wide)
    assert len(expected) > 50
    assert sorted(pairs[["relation", "base", "partner"]].itertuples(index=False, name=None)) == sorted(expected)


def test_decoys_keep_the_mass_defect_and_avoid_real_differences():
    real = relations_of(FORMS[:6], {1})
    offsets = np.array([it.offset for it in real])
    for table in decoy_tables(real, FORMS[:6], 5):
        decoys = np.array([it.offset for it in table])
        assert abs(decoys - offsets - np.rint(decoys - offsets)).max() < 0.02
        assert abs(decoys[:, None] - offsets).min() > 0.005
