#!/usr/bin/env Rscript
# The peer for reflector spectra, called as a black box: Savitzky-Golay 8, SNIP 100, SuperSmoother and SNR 3.
# Usage: run_maldiquant_reflector.R FOLDER_OF_TEXT_SPECTRA OUT.csv
# Writes the peaks of each spectrum, and those of their mean after alignment.
suppressMessages(library(MALDIquant))
args <- commandArgs(trailingOnly = TRUE)
files <- list.files(args[1], full.names = TRUE)
s <- lapply(files, function(file) { points <- read.table(file); createMassSpectrum(points[[1]], points[[2]]) })
s <- suppressWarnings(smoothIntensity(s, method = "SavitzkyGolay", halfWindowSize = 8))
s <- calibrateIntensity(removeBaseline(s, method = "SNIP", iterations = 100), method = "TIC")
aligned <- alignSpectra(s, noiseMethod = "SuperSmoother", SNR = 3, tolerance = 1e-4)
p <- detectPeaks(c(s, averageMassSpectra(aligned)), method = "SuperSmoother", SNR = 3)
rows <- data.frame(run = rep(c(basename(files), "mean"), lengths(p)), mz = unlist(lapply(p, mass)))
write.csv(rows, args[2], row.names = FALSE)
