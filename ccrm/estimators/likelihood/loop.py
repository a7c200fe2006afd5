"""The compiled pass of the likelihood: the chain rule around the generated kernel.

`data` is (blocks, rows, BLOCK), with the rows e, weight, the random regressors, then the dense
controls. `places[j]` lists the parameters of component j: its cell's logit, its normal's logit,
mean and log scale, then its p slopes. The controls' coefficients are the last parameters.
"""

import numpy as np

from momentgen.runtime import BLOCK, aligned_rows, call, compiled, inner

CELL, NORMAL, MEAN, SCALE, SLOPES = range(5)
# The kernel's rows for one component: the posterior weight, and its products with derivatives.
P, D_MEAN, D_SCALE, D_MEAN_MEAN, D_MEAN_SCALE, D_SCALE_SCALE = range(6)


@inner
def _add_lower_products(left: np.ndarray, right: np.ndarray, first: int, out: np.ndarray) -> None:
    """out[a, b] += left[a - first] . right[b], for b <= a and a little above.

    Tiles of 2 by 4 share their loads. Both arrays are padded to whole tiles.
    """
    for a in range(0, len(left), 2):
        for b in range(0, min(first + a + 2, len(right)), 4):
            s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = 0.0
            for i in range(BLOCK):
                u, v = left[a, i], left[a + 1, i]
                s0 += u * right[b, i]
                s1 += u * right[b + 1, i]
                s2 += u * right[b + 2, i]
                s3 += u * right[b + 3, i]
                t0 += v * right[b, i]
                t1 += v * right[b + 1, i]
                t2 += v * right[b + 2, i]
                t3 += v * right[b + 3, i]
            row = first + a
            out[row, b] += s0
            out[row, b + 1] += s1
            out[row, b + 2] += s2
            out[row, b + 3] += s3
            out[row + 1, b] += t0
            out[row + 1, b + 1] += t1
            out[row + 1, b + 2] += t2
            out[row + 1, b + 3] += t3


@inner
def _spread(
    work: np.ndarray, j: int, kinds: tuple, place: np.ndarray, rows: np.ndarray, out: np.ndarray
) -> None:
    """Add three of component j's rows to its logits, its mean and slopes, and its scale."""
    for role in range(SLOPES):
        target, kind = out[place[role]], work[j, kinds[max(role - 1, 0)]]
        for i in range(BLOCK):
            target[i] += kind[i]
    for s in range(len(place) - SLOPES):
        target, kind, x = out[place[SLOPES + s]], work[j, kinds[1]], rows[2 + s]
        for i in range(BLOCK):
            target[i] += kind[i] * x[i]


@inner
def _add_own_sums(work: np.ndarray, j: int, rows: np.ndarray, p: int, own: np.ndarray) -> None:
    """Component j's weighted sums of f''/f, in the lower triangle of its own parameters."""
    a = m = h = mm = mh = hh = 0.0
    for i in range(BLOCK):
        w = rows[1, i]
        a += w * work[j, P, i]
        m += w * work[j, D_MEAN, i]
        h += w * work[j, D_SCALE, i]
        mm += w * work[j, D_MEAN_MEAN, i]
        mh += w * work[j, D_MEAN_SCALE, i]
        hh += w * work[j, D_SCALE_SCALE, i]
    own[j, NORMAL, NORMAL] += a
    own[j, MEAN, NORMAL] += m
    own[j, SCALE, NORMAL] += h
    own[j, MEAN, MEAN] += mm
    own[j, SCALE, MEAN] += mh
    own[j, SCALE, SCALE] += hh
    for s in range(p):
        m = mm = mh = 0.0
        for i in range(BLOCK):
            w = rows[1, i] * rows[2 + s, i]
            m += w * work[j, D_MEAN, i]
            mm += w * work[j, D_MEAN_MEAN, i]
            mh += w * work[j, D_MEAN_SCALE, i]
        own[j, SLOPES + s, NORMAL] += m
        own[j, SLOPES + s, MEAN] += mm
        own[j, SLOPES + s, SCALE] += mh
        for t in range(s + 1):
            mm = 0.0
            for i in range(BLOCK):
                mm += rows[1, i] * rows[2 + s, i] * rows[2 + t, i] * work[j, D_MEAN_MEAN, i]
            own[j, SLOPES + s, SLOPES + t] += mm


@compiled("the likelihood")
def accumulate(
    address: int, data: np.ndarray, theta: np.ndarray, places: np.ndarray, first: int, last: int,
    kept: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
    """Over blocks first..last: the log-likelihood with unnormalised weights, its gradient and
    Hessian, and each component's own sums.

    If `kept` is not empty, kept[0] receives each row's scores and kept[1] its sums of f''/f in
    each parameter and a common shift of the means.
    """
    size, count, p = len(theta), len(places), places.shape[1] - SLOPES
    controls = data.shape[1] - 2 - p
    start, padded = size - controls, -(-size // 4) * 4
    components, work = np.zeros((count, 2)), aligned_rows(6 * count).reshape(count, 6, BLOCK)
    for j in range(count):
        components[j, 0] = theta[places[j, CELL]] + theta[places[j, NORMAL]]
        components[j, 1] = theta[places[j, SCALE]]
    scores, weighted = aligned_rows(padded), aligned_rows(padded)
    shifted, z = aligned_rows(padded), aligned_rows(controls + controls % 2)
    density, common = aligned_rows(2), aligned_rows(3)
    outer, with_z = np.zeros((padded, padded)), np.zeros((padded + 2, padded))
    own = np.zeros((count, SLOPES + p, SLOPES + p))
    loglik, gradient, counted = 0.0, np.zeros(size), np.full(1, float(count))

    for block in range(first, last):
        rows = data[block]
        for i in range(BLOCK):
            common[0, i], common[1, i], common[2, i] = rows[0, i], 0.0, 0.0
        for k in range(controls):
            slope = theta[start + k]
            for i in range(BLOCK):
                common[0, i] -= slope * rows[2 + p + k, i]
                z[k, i] = rows[1, i] * rows[2 + p + k, i]
        for j in range(count):
            mean = theta[places[j, MEAN]]
            for i in range(BLOCK):
                work[j, 0, i] = common[0, i] - mean
            for s in range(p):
                slope = theta[places[j, SLOPES + s]]
                for i in range(BLOCK):
                    work[j, 0, i] -= slope * rows[2 + s, i]
        call(address, (counted, components, work, density))
        for i in range(BLOCK):
            loglik += rows[1, i] * density[0, i]

        for a in range(start):
            for i in range(BLOCK):
                scores[a, i] = shifted[a, i] = 0.0
        for j in range(count):
            _spread(work, j, (P, D_MEAN, D_SCALE), places[j], rows, scores)
            _spread(work, j, (D_MEAN, D_MEAN_MEAN, D_MEAN_SCALE), places[j], rows, shifted)
            _add_own_sums(work, j, rows, p, own)
            for i in range(BLOCK):
                common[1, i] += work[j, D_MEAN, i]
                common[2, i] += work[j, D_MEAN_MEAN, i]
        for k in range(controls):
            for i in range(BLOCK):
                scores[start + k, i] = common[1, i] * rows[2 + p + k, i]
                shifted[start + k, i] = common[2, i] * rows[2 + p + k, i]
        for a in range(size):
            total = 0.0
            for i in range(BLOCK):
                weighted[a, i] = value = rows[1, i] * scores[a, i]
                total += value
            gradient[a] += total
        _add_lower_products(weighted, scores, 0, outer)
        _add_lower_products(z, shifted, start, with_z)
        if kept.size:
            for a in range(size):
                for i in range(BLOCK):
                    kept[0, a, (block - first) * BLOCK + i] = scores[a, i]
                    kept[1, a, (block - first) * BLOCK + i] = shifted[a, i]

    hessian = np.zeros((size, size))
    for a in range(size):
        for b in range(a + 1):
            hessian[a, b] = hessian[b, a] = (with_z[a, b] if a >= start else 0.0) - outer[a, b]
    for j in range(count):
        for a in range(SLOPES + p):
            for b in range(SLOPES + p):
                # The two logits enter only through their sum.
                row, column = max(a, b, NORMAL), max(min(a, b), NORMAL)
                hessian[places[j, a], places[j, b]] += own[j, row, column]
    return loglik, gradient, hessian, own
