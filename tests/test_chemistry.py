"""The expected masses are pyteomics's, which has its own table of the elements."""

import pytest
from pyteomics.mass import calculate_mass, nist_mass

from mslib.chemistry import adduct, molecule

ELECTRON = nist_mass["e*"][0][0]
GLUCOSE = calculate_mass(formula="C6H12O6")


@pytest.mark.parametrize(
    "formula, same, charge",
    [
        ("C6H12O6", "C6H12O6", 0),
        ("C₆H₁₂O₆", "C6H12O6", 0),
        ("CH3(CH2)2OH", "C3H8O", 0),
        ("C3H4D3NO2", "C3H4H[2]3NO2", 0),
        ("[13C]2C3H11[15N]O2", "C[13]2C3H11N[15]O2", 0),
        ("C14H11Cl2NO2", "C14H11Cl2NO2", 0),
        ("C5H14NO+", "C5H14NO", 1),
    ],
)
def test_the_mass_of_a_formula(formula, same, charge):
    assert molecule(formula) == (pytest.approx(calculate_mass(formula=same), abs=1e-5), charge)


@pytest.mark.parametrize(
    "text, name, ion, charge",
    [
        ("[M+H]+", "[M+H]+", "C6H13O6", 1),
        ("M+H", "[M+H]+", "C6H13O6", 1),
        ("[M + Na]1+", "[M+Na]+", "C6H12O6Na", 1),
        ("[M−H]−", "[M-H]-", "C6H11O6", -1),
        ("M+Cl", "[M+Cl]-", "C6H12O6Cl", -1),
        ("M+FA-H", "[M+FA-H]-", "C7H13O8", -1),
        ("[M+2H]2+", "[M+2H]2+", "C6H14O6", 2),
        ("[M+2H]+2", "[M+2H]2+", "C6H14O6", 2),
        ("M-2H", "[M-2H]2-", "C6H10O6", -2),
        ("[2M+NH4]+", "[2M+NH4]+", "C12H28NO12", 1),
        ("[M+H-2H2O]+", "[M+H-2H2O]+", "C6H9O4", 1),
        ("M+", "[M]+", "C6H12O6", 1),
        ("[M]+•", "[M]+", "C6H12O6", 1),
    ],
)
def test_the_mz_of_an_adduct(text, name, ion, charge):
    form, mz = adduct(text), (calculate_mass(formula=ion) - charge * ELECTRON) / abs(charge)
    assert (form.name, form.charge) == (name, charge)
    assert form.mz(GLUCOSE) == pytest.approx(mz, abs=1e-5)
    assert form.neutral_mass(mz) == pytest.approx(GLUCOSE, abs=1e-5)


@pytest.mark.parametrize("text", ["", "glucose", "c6h12o6", "C6H12O6.H2O", "C6H12O6·2H2O", "Me2O"])
def test_what_is_no_formula_is_refused(text):
    with pytest.raises(ValueError, match="is not a formula"):
        molecule(text)


@pytest.mark.parametrize("text", ["", "H+", "[M]", "M-H2O", "[M+Xx]+", "[0M+H]+", "[M+H]0+"])
def test_what_is_no_adduct_is_refused(text):
    with pytest.raises(ValueError, match="adduct"):
        adduct(text)
