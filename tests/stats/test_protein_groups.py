from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from mslib.params.proteins import ProteinParams
from mslib.stats.ions import ion_matrix, sample_statistics
from mslib.stats.protein_groups import is_contaminant, protein_groups

NAN = np.nan


def grouped(proteins, rule="unique", flagged="", seed=0):
    """`proteins` has the peptides of each protein as letters."""
    letters = np.random.default_rng(seed).permutation(sorted(set("".join(proteins.values())))).tolist()
    listed = [";".join(name for name in proteins if letter in proteins[name]) for letter in letters]
    shared = [";" in names or letter in flagged for letter, names in zip(letters, listed)]
    rows = pd.DataFrame({"sequence": letters, "protein": listed, "shared": shared}, letters)
    return protein_groups(rows, ProteinParams(rule)).sort_index()


def counted(*arguments, **options):
    rows = grouped(*arguments, **options)
    return {name: "".join(own.index) for name, own in rows[rows["counted"]].groupby("protein_group")}


@pytest.mark.parametrize(
    ("proteins", "unique", "parsimony", "razor"),
    [
        ({"B": "ab", "A": "ab"}, {"A;B": "ab"}, {"A;B": "ab"}, {"A;B": "ab"}),  # indistinguishable
        ({"A": "b", "B": "ab"}, {"B": "a"}, {"B": "ab"}, {"B": "ab"}),  # a subset
        ({"A": "ab", "B": "bcd"}, {"A": "a", "B": "cd"}, {"A": "a", "B": "cd"}, {"A": "a", "B": "bcd"}),
        ({"A": "ab", "B": "bc", "C": "cd"}, {"A": "a", "C": "d"}, {"A": "ab", "C": "cd"}, {"A": "ab", "C": "cd"}),
        ({"A": "a", "B": "b", "C": "ab"}, {"C": "ab"}, {"C": "ab"}, {"C": "ab"}),  # no peptide is unique
    ],
)
def test_which_peptides_count(proteins, unique, parsimony, razor):
    assert [counted(proteins, rule) for rule in ("unique", "parsimony", "razor")] == [unique, parsimony, razor]


def test_a_peptide_shared_with_an_unnamed_protein_is_a_razor_peptide():
    assert counted({"A": "ab", "B": "c"}, "parsimony", flagged="bc") == {"A": "a"}
    assert counted({"A": "ab", "B": "c"}, "razor", flagged="bc") == {"A": "ab", "B": "c"}


def test_a_group_that_later_ones_make_needless_is_dropped():
    """A is the largest and is taken first, but B and C are needed for x and y."""
    assert counted({"A": "abcd", "B": "abx", "C": "cdy", "D": "x", "E": "y"}, "razor") == {"B": "abx", "C": "cdy"}


def test_against_brute_force_and_in_any_order():
    rng, smallest = np.random.default_rng(0), 0
    for _ in range(20):
        proteins = {name: "".join(rng.choice(list("abcdefgh"), rng.integers(1, 5))) for name in "ABCDEFG"}
        rows = grouped(proteins)
        pd.testing.assert_frame_equal(rows, grouped(dict(reversed(proteins.items())), seed=1))
        assert all(letter in proteins[name] for letter, it in rows["protein_group"].items() for name in it.split(";"))
        covers = [
            set(names)
            for size in range(1, 8)
            for names in combinations(proteins, size)
            if set("".join(map(proteins.get, names))) == set(rows.index)
        ]
        kept = {group[0] for group in rows["protein_group"]}
        assert kept in covers and not any(cover < kept for cover in covers)
        smallest += len(kept) == len(covers[0])
    assert smallest >= 18


def test_rows_without_a_protein_have_no_group():
    rows = pd.DataFrame({"sequence": [None, "a", "b"], "protein": [None, None, "B"], "shared": [None, False, False]})
    assert protein_groups(rows, ProteinParams())["protein_group"].tolist() == [None, None, "B"]
    assert not protein_groups(rows[:2], ProteinParams("razor"))["counted"].any()


def test_contaminants():
    marked = ["CON__P02769;bsa", "P1;contam_sp|P00761|TRYP_PIG", "sp|Cont_P00761|TRYP_PIG", "CONTAMINANT_P1", "A;my.1"]
    others = ["sp|Q12860|CNTN1_HUMAN", "sp|P29373|CRABP2", "sp|P1|CON_HUMAN", "ICON__1", "army.1"]
    params = ProteinParams(contaminant_prefix="my.")
    assert [group for group in marked + others if is_contaminant(group, params)] == marked


def test_an_ion_is_summed_over_fractions_but_not_over_replicates():
    """Runs 0 and 1 are replicates of a fraction, in which the ion was not linked; run 2 is the next fraction."""
    cells = pd.DataFrame([(0, 0, 10), (1, 1, 12), (2, 2, 5), (3, 0, 1), (3, 1, 3), (3, 2, 7), (3, 3, 4)])
    places = np.array([0, 0, 0, 1]), np.array([0, 0, 0, 1]), np.array([0, 0, 1, 0])
    matrix = ion_matrix(cells.set_axis(["feature", "run", "value"], axis=1), *places)
    np.testing.assert_equal(matrix, [[12 + 5, NAN], [2 + 7, 4]])


def test_variances_add_over_fractions():
    values = np.array([[1, 7, 10, 18], [1, 7, NAN, NAN], [1, 7, 10, NAN], [NAN] * 4])
    found = sample_statistics(values, np.zeros(4, int), np.array([0, 0, 1, 1]))[:, 0]
    np.testing.assert_allclose(found, [[18, 50**0.5, 5], [4, 18**0.5, 3], [14, NAN, NAN], [NAN] * 3])


def test_an_unfractionated_run_counts_only_where_no_fraction_has_the_ion():
    values, samples, fractions = np.array([[1, 2, 9], [NAN, NAN, 9]]), np.zeros(3, int), np.array([0, 1, -1])
    cells = pd.DataFrame({"feature": [0, 0, 0, 1], "run": [0, 1, 2, 2], "value": [1, 2, 9, 9]})
    assert ion_matrix(cells, np.arange(2), samples, fractions).tolist() == [[3], [9]]
    assert sample_statistics(values, samples, fractions)[:, 0, 0].tolist() == [3, 9]
