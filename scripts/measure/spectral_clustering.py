"""The baseline for sections: McFee and Ellis's spectral clustering (2014), with the settings of librosa's example."""

from __future__ import annotations

import librosa
import numpy as np
from scipy import linalg, ndimage
from scipy.sparse import csgraph
from sklearn.cluster import KMeans

from chordnet.features.beats import means_between
from chordnet.inference.analysis import Analysis
from chordnet.theory.segments import Segment, path_segments

_LETTERS = "ABCDE"  # one for each cluster
_STEP_WITHOUT_BEATS = 0.5  # seconds
_CHROMA_SIZE = 24  # bass and treble


def _repeat_graph(chroma: np.ndarray) -> np.ndarray:
    """(N, N) links between beats that sound alike, smoothed along the diagonals so that whole passages match."""
    alike = librosa.segment.recurrence_matrix(chroma.T, width=3, mode="affinity", sym=True)
    return librosa.segment.timelag_filter(ndimage.median_filter)(alike, size=(1, 7))


def _neighbour_graph(chroma: np.ndarray) -> np.ndarray:
    """(N, N) links from each beat to the next, which are weaker where the chroma changes more."""
    changes = np.square(np.diff(chroma, axis=0)).sum(1)
    forward = np.diag(np.exp(-changes / (np.median(changes) + 1e-9)), 1)
    return forward + forward.T


def _balanced(repeats: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """The mix of the two graphs in which a beat's links of either kind weigh most nearly the same."""
    degrees = neighbours.sum(1) + repeats.sum(1)
    share_of_repeats = neighbours.sum(1) @ degrees / (degrees @ degrees)
    return share_of_repeats * repeats + (1 - share_of_repeats) * neighbours


def spectral_sections(analysis: Analysis) -> list[Segment]:
    """Return sections labelled A to E, from the input chroma in each of an analysis's beats."""
    frames = analysis.frames
    times = analysis.beats.times if analysis.beats else np.arange(0, frames.duration, _STEP_WITHOUT_BEATS)
    edges = np.unique([0, *times[times < frames.duration], frames.duration])
    chroma = means_between(frames.values[:, :_CHROMA_SIZE], frames.times, edges).numpy()

    graph = _balanced(_repeat_graph(chroma), _neighbour_graph(chroma))
    _, eigenvectors = linalg.eigh(csgraph.laplacian(graph, normed=True))
    smoothed = ndimage.median_filter(eigenvectors[:, : len(_LETTERS)], size=(9, 1))

    points = librosa.util.normalize(smoothed, norm=2, axis=1)
    clusters = KMeans(len(_LETTERS), n_init=4, random_state=0).fit_predict(points)
    return path_segments(clusters, edges, _LETTERS)
