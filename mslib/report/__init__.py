"""Internal. Plots and the HTML report."""
