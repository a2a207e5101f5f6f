"""Scores the finished links, and the decoy links that features would make at shifted retention times.

SuperHirn shifts whole runs once to see how often features match by chance (Mueller et al., Proteomics 7:3470, 2007,
section 3.2). Here each feature is shifted by itself, and the decoy competes with the links that were really made.
The arguments of the kernels are as in `assign.py`.
"""

from __future__ import annotations

import numpy as np

from mslib._jit import bare_kernel, kernel
from mslib.align.link.score import Scoring, log_odds, mz_window, share_of_runs
from mslib.align.link.table import COUNT, FROZEN, MZ, RT, accumulate, lower_bound, mean_of

# Scores are binned, so that each m/z block can report a small histogram. The bins span log odds of -5 to 25, which
# are error probabilities from over 99% down to 1e-11.
SCORE_BINS, _LOWEST_SCORE, _BINS_PER_UNIT = 120, -5.0, 4
BIN_CENTRES = _LOWEST_SCORE + (np.arange(SCORE_BINS) + 0.5) / _BINS_PER_UNIT
UNLINKED = -1  # in place of a bin, for a feature that has no link to score
# The real retention time, and then the decoys. Empirical: more decoys give steadier error rates, and take longer.
DECOY_STEPS = np.array([0.0, -1, 1, -2, 2, -3, 3])
_MAX_LOG_ODDS = 50.0  # far beyond the last bin; keeps exp() from overflowing

# The rows of `alternatives`, which has a column for each shift. An alternative is a move of the feature to another
# consensus feature, and its gain is the change in the total score of the run's links.
_BEST_GAIN = 0  # the highest gain, or 0 if none is positive
_BEST_SCORE = 1  # the score of the feature's link in that alternative
_P_RANDOM = 2  # the probability that this link is a random match, and not the feature's own analyte
_SUMMED_ODDS = 3  # the sum of exp(gain) over all alternatives


@kernel
def score_bin_of(score: float) -> int:
    return int(min(max((score - _LOWEST_SCORE) * _BINS_PER_UNIT, 0), SCORE_BINS - 1))


@kernel
def score_links(
    features: np.ndarray,
    run_starts: np.ndarray,
    row: np.ndarray,
    consensus: np.ndarray,
    sorted_mz: np.ndarray,
    runs: float,
    shifts: np.ndarray,
    rt_range: np.ndarray,
    scoring: Scoring,
    without_rt_window: Scoring,
) -> tuple[np.ndarray, np.ndarray]:
    """The score bin of each feature's link, and the expected number of random links by run and score bin.

    A link's score is its log odds against all that its feature could be instead: a singleton, a member of a consensus
    feature that its run lacks, or swapped with the run's member of another. `shifts` are in seconds. The first is 0,
    and each of the others gives a decoy, which wins if it has an alternative that is better than the real link.
    """
    other_runs = max(runs - 1, 1.0)
    score_bin, decoys = np.full(len(row), UNLINKED), np.zeros((len(run_starts) - 1, SCORE_BINS))
    own_score = np.zeros(len(row))  # of each feature against the rest of its consensus feature; 0 for a singleton
    occupant = np.full(len(consensus), -1)  # each row's member from the latest run that has one
    alternatives = np.zeros((_SUMMED_ODDS + 1, len(shifts)))
    wrapped, length = np.zeros(len(shifts)), rt_range[1] - rt_range[0]
    for run in range(len(run_starts) - 1):
        first, end = run_starts[run], run_starts[run + 1]
        if features[first, FROZEN]:
            continue
        # The run is taken out of the consensus, so that no feature is compared with itself.
        for feature in range(first, end):
            accumulate(consensus, row[feature], features, feature, -1.0)
            occupant[row[feature]] = feature
            if consensus[row[feature], COUNT] > 0.5:
                own_score[feature] = _score(features, feature, consensus, row[feature], 0.0, other_runs, scoring)
        for feature in range(first, end):
            log_mz, rt = mean_of(features, feature, MZ), mean_of(features, feature, RT)
            window = mz_window(scoring, log_mz)
            alternatives[:] = 0.0
            for k in range(1, len(shifts)):  # a decoy that passes one end of the gradient wraps around to the other
                laps = np.floor((rt + shifts[k] - rt_range[0]) / length) if length > 0 else 0.0
                wrapped[k] = shifts[k] - laps * length
            for other in range(lower_bound(sorted_mz, log_mz - window), len(consensus)):
                if sorted_mz[other] > log_mz + window:
                    break
                if other == row[feature] or consensus[other, COUNT] < 0.5:
                    continue
                rival, other_rt = occupant[other], mean_of(consensus, other, RT)
                for k in range(len(shifts)):
                    shift = wrapped[k]
                    if abs(rt + shift - other_rt) > scoring.rt_window:
                        continue
                    score = _score(features, feature, consensus, other, shift, other_runs, scoring)
                    gain = score - max(own_score[feature], 0.0)
                    if rival >= first:  # this run has a member there, which loses its link or takes the vacated one
                        swapped = _score(features, rival, consensus, row[feature], -shift, other_runs, scoring)
                        gain += max(swapped, 0.0) - max(own_score[rival], 0.0)
                    alternatives[_SUMMED_ODDS, k] += np.exp(min(gain, _MAX_LOG_ODDS))
                    if gain > alternatives[_BEST_GAIN, k]:
                        alternatives[_BEST_GAIN, k], alternatives[_BEST_SCORE, k] = gain, score
                        unshifted = _score(features, feature, consensus, other, 0.0, other_runs, without_rt_window)
                        alternatives[_P_RANDOM, k] = 1 / (1 + np.exp(min(gain - score + unshifted, _MAX_LOG_ODDS)))
            is_singleton = consensus[row[feature], COUNT] < 0.5
            if not is_singleton:
                odds_against = np.exp(-max(own_score[feature], -_MAX_LOG_ODDS)) + alternatives[_SUMMED_ODDS, 0]
                score_bin[feature] = score_bin_of(-np.log(odds_against))
            _count_decoys(alternatives, is_singleton, decoys, run)
        for feature in range(first, end):
            accumulate(consensus, row[feature], features, feature, 1.0)
    return score_bin, decoys


@bare_kernel
def _score(a: np.ndarray, i: int, b: np.ndarray, j: int, shift: float, other_runs: float, scoring: Scoring) -> float:
    """The log odds of a feature against a consensus feature, with the fraction of runs that have it as a prior."""
    share = share_of_runs(max(b[j, COUNT], 1.0), other_runs, scoring)
    return log_odds(a, i, b, j, shift, 0.0, scoring) + np.log(share)


@bare_kernel
def _count_decoys(alternatives: np.ndarray, is_singleton: bool, decoys: np.ndarray, run: int) -> None:
    """Add the winning decoys of one feature to its run's histogram. With six decoys, each counts for 1/6 of a link.

    A singleton's count for more. A feature that has been linked at random hides its decoys, which would have to beat
    that link, so the singletons must stand in for it. One with `m` winning decoys had `m` chances in seven of such a
    link, so each counts 1 / (7 - m). A singleton's decoy may also have met its own analyte, eluting outside the
    window, so it is weighted by the probability that the match is random.
    """
    shifts, wins = alternatives.shape[1], 0
    for k in range(1, shifts):
        wins += alternatives[_BEST_GAIN, k] > 0
    for k in range(1, shifts):
        gain = alternatives[_BEST_GAIN, k]
        if gain > 0 and is_singleton:
            other_odds = max(alternatives[_SUMMED_ODDS, k] - np.exp(min(gain, _MAX_LOG_ODDS)), 0.0)
            score = alternatives[_BEST_SCORE, k] - np.log1p(other_odds)
            decoys[run, score_bin_of(score)] += alternatives[_P_RANDOM, k] / (shifts - wins)
        elif gain > 0:
            decoys[run, score_bin_of(gain)] += 1 / (shifts - 1)
