"""The list of compounds. The masses are those of the usual adduct tables, to five decimals."""

import pandas as pd
import pytest

from mslib._warnings import collecting_warnings, pending_warnings
from mslib.errors import UsageError
from mslib.io.compounds import read_compounds

CAFFEINE_H, CAFFEINE_NA, CAFFEINE_NEGATIVE, CHOLINE = 195.08765, 217.06960, 193.07310, 104.10699


@pytest.fixture
def read(tmp_path):
    def of(text):
        (path := tmp_path / "list.csv").write_text(text, "utf-8")
        return read_compounds(str(path))

    return of


@pytest.mark.parametrize(
    "text",
    [
        "name,mz,rt,rt_tol\ncaffeine,195.08765,150,6",
        "Compound;M/Z;RT [min];RT tol\ncaffeine;195,08765;2,5;0,1",
        "name\tformula\tadduct\trt_min\trt tolerance (s)\ncaffeine\tC8H10N4O2\tM+H\t2.5\t6",
        "name,neutral mass,polarity,retention time in seconds,rt_tol\ncaffeine,194.08038,pos,150,6",
        "Metabolite name,Average Mz,Average Rt(min),RT tolerance\ncaffeine,195.08765,2.5,0.1",
        "Molecule Name,Molecule Formula,Precursor Adduct,Product m/z,Explicit Retention Time,"
        "Explicit Retention Time Window\n"
        "caffeine,C8H10N4O2,[M+H],138.07,2.5,0.2\ncaffeine,C8H10N4O2,[M+H],110.07,2.5,0.2",
    ],
)
def test_the_headings_of_other_programs(read, text):
    (ion,) = read(text).ions.itertuples()
    assert (ion.name, ion.mz, ion.rt, ion.rt_tolerance) == ("caffeine", pytest.approx(CAFFEINE_H, abs=2e-5), 150, 6)


def test_a_formula_gets_its_usual_ions(read):
    ions = read("name,formula,adduct,mz\na,C8H10N4O2,,\nb,C5H14NO+,,\nc,C8H10N4O2,,217.07\nd,C8H10N4O2,[M-H]-,").ions
    assert ions["adduct"].tolist() == ["[M+H]+", "[M-H]-", "[M]+", "[M+Na]+", "[M-H]-"]
    expected = [CAFFEINE_H, CAFFEINE_NEGATIVE, CHOLINE, CAFFEINE_NA, CAFFEINE_NEGATIVE]
    assert ions["mz"].tolist() == pytest.approx(expected, abs=2e-5)
    assert (ions["entry"].tolist(), ions["polarity"].tolist()) == ([1, 1, 2, 3, 4], [1, -1, 1, 1, -1])


def test_marks_tolerances_and_rounding(read):
    ions = read('name,mz,ppm,ISTD,charge,rt\n"a, d3",200.12,10,yes,-1,0\nb,400.1,,,2,-1').ions
    assert ions["name"].tolist() == ["a, d3", "b"]
    assert ions["internal_standard"].tolist() == [True, False]
    assert ions[["charge", "polarity"]].to_numpy().tolist() == [[1, -1], [2, 1]]
    assert ions["mz_tolerance"].fillna(0).tolist() == pytest.approx([0.0020012, 0])
    assert ions["mz_rounding"].tolist() == pytest.approx([0.005, 0.005])
    assert ions["rt"].isna().all()


def test_a_dataframe_says_the_same_as_its_file(read):
    frame = pd.DataFrame({"name": ["a", "b"], "mz": [200.1234, 300.5], "rt": [30, None], "ISTD": [True, False]})
    assert read_compounds(frame).digest == read(frame.to_csv(index=False, sep=";")).digest


def test_an_mz_that_is_not_its_formulas_is_used_with_a_warning(read):
    with collecting_warnings():
        ions = read("name,formula,adduct,mz\na,C8H10N4O2,M+H,195.088\nb,C8H10N4O2,M+H,194.0804").ions
        assert "on line 3 (b)." in pending_warnings().pop()
    assert ions["mz"].tolist() == pytest.approx([CAFFEINE_H, 194.0804], abs=2e-5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,rt\na,30", "needs a column 'mz'"),
        ("name,mz\n", "no entries"),
        ("name,mz\na,100.1\nb,", "line 3 has no m/z"),
        ("name,mz\na,100.1\nb,-5", "line 3, mz: '-5' is not a positive"),
        ("name,formula\na,C8Xx2", "line 2: 'C8Xx2' is not a formula"),
        ("name,formula,adduct,polarity\na,CH4,[M+H]+,neg", "line 2, adduct: .* contradicts"),
        ("name,mz,rt (h)\na,100.1,1", "unit 'h'"),
        ("name,mz,internal standard\na,100.1,perhaps", "line 2: 'perhaps'"),
    ],
)
def test_what_cannot_be_read_is_named(read, text, message):
    with pytest.raises(UsageError, match=f"list.csv.*{message}"):
        read(text)


def test_a_list_of_maldi_markers(real_data):
    ions = read_compounds(str(real_data("maldi/zooms_parchment/cattle_markers.csv"))).ions
    assert (len(ions), ions["name"][0], ions["mz"][0]) == (11, "COL1A1-508/P1 1H", 1105.5749)
