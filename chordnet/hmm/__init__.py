"""A batched, log-space HMM layer for torch. It knows nothing of music; see docs/reference/hmm.md."""

from chordnet.hmm.algorithms import (
    BestPath,
    labelled_log_likelihood,
    log_likelihood,
    path_score,
    posteriors,
    viterbi,
)
from chordnet.hmm.categorical import Categorical
from chordnet.hmm.estimation import baum_welch, count_transitions, expected_counts
from chordnet.hmm.events import Events, best_events
from chordnet.hmm.gaussian import GaussianMixture, Tying
from chordnet.hmm.online import FilterState, OnlineFilter
from chordnet.hmm.structure import Dense, factored, sparse, stack, stay_or_switch

__all__ = [
    "BestPath",
    "Categorical",
    "Dense",
    "Events",
    "FilterState",
    "GaussianMixture",
    "OnlineFilter",
    "Tying",
    "baum_welch",
    "best_events",
    "count_transitions",
    "expected_counts",
    "factored",
    "labelled_log_likelihood",
    "log_likelihood",
    "path_score",
    "posteriors",
    "sparse",
    "stack",
    "stay_or_switch",
    "viterbi",
]
