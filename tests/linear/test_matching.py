"""Pairing equations with unknowns."""

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import linear_sum_assignment
from support.matrices import laplacian, random_matrix

from pdaspk._jacobian.patterns import Pattern
from pdaspk._linear.matching import match


def matched(matrix):
    matrix = scipy.sparse.csr_matrix(matrix)
    equations, is_largest = match(Pattern(matrix.indptr, matrix.indices))
    unknowns = np.flatnonzero(equations >= 0)
    assert is_largest and len(set(equations[unknowns])) == len(unknowns)
    assert not len(unknowns) or np.all(matrix[equations[unknowns], unknowns] != 0)
    return len(unknowns)


@pytest.mark.parametrize("per_row", [0, 1, 2, 4])
def test_no_assignment_pairs_more(per_row):
    for seed in range(20):
        is_entry = random_matrix(np.random.default_rng(seed), 60, per_row).toarray() != 0
        assert matched(is_entry) == is_entry[linear_sum_assignment(is_entry, maximize=True)].sum()


def test_a_large_saddle_point_is_paired_within_the_limit_on_rounds():
    stiffness = laplacian(120)
    divergence = stiffness[::3]
    assert matched(scipy.sparse.bmat([[stiffness, divergence.T], [divergence, None]])) == 19_200
