"""Whether the groups start from different baselines, by more than randomisation would allow."""

import numpy as np
from scipy.special import chdtrc

from xmed._study.arithmetic.terms import midranks

FALSE_ALARMS = 0.01  # the share of randomised trials in which a difference is found


def baseline_pvalues(
    baselines: np.ndarray, group: np.ndarray, cluster: np.ndarray | None = None
) -> np.ndarray:
    """[outcome], from `baselines` [outcome, subject]: a rank test of all the groups.

    It is Kruskal and Wallis's, but for its variance, which is summed over subjects or clusters and
    so holds in a trial that randomised whole clusters.
    """
    members = group[:, None] == np.unique(group)[1:]
    distinct = (np.unique(own, return_inverse=True)[1] for own in baselines)
    ranks = np.array([midranks(np.bincount(which))[which] for which in distinct])
    scores = (ranks - 0.5)[..., None] * (members - members.mean(axis=0))
    if cluster is not None:
        order = np.argsort(cluster, kind="stable")
        starts = np.unique(cluster[order], return_index=True)[1]
        scores = np.add.reduceat(scores[:, order], starts, axis=1)
    total, covariance = scores.sum(axis=1), scores.swapaxes(1, 2) @ scores
    inverse = np.linalg.pinv(covariance, 1e-10, hermitian=True)
    return chdtrc(max(members.shape[1], 1), np.einsum("oi,oij,oj->o", total, inverse, total))
