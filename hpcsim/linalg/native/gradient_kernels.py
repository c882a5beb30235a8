"""The vector operations of an iteration of conjugate gradients, in two passes through the memory."""

from hpcsim.support.arrays import Floats
from hpcsim.support.jit import kernel


@kernel
def inner_products(r: Floats, z: Floats, w: Floats, s: Floats, sums: Floats) -> None:
    """Sets `sums` to r.r, r.z, r.w, r.s, z.w, z.s, w.w, w.s and s.s."""
    rr = rz = rw = rs = zw = zs = ww = ws = ss = 0.0
    for i in range(len(r)):
        rr += r[i] * r[i]
        rz += r[i] * z[i]
        rw += r[i] * w[i]
        rs += r[i] * s[i]
        zw += z[i] * w[i]
        zs += z[i] * s[i]
        ww += w[i] * w[i]
        ws += w[i] * s[i]
        ss += s[i] * s[i]
    sums[0], sums[1], sums[2], sums[3], sums[4] = rr, rz, rw, rs, zw
    sums[5], sums[6], sums[7], sums[8] = zs, ww, ws, ss


@kernel
def advance(
    x: Floats, r: Floats, z: Floats, w: Floats, p: Floats, s: Floats, alpha: float, beta: float
) -> None:
    """Sets p = z + beta p and s = w + beta s, and then x += alpha p and r -= alpha s."""
    for i in range(len(r)):
        p[i], s[i] = z[i] + beta * p[i], w[i] + beta * s[i]
        x[i] += alpha * p[i]
        r[i] -= alpha * s[i]
