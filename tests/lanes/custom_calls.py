"""A script that runs a function of each kind that leaves XLA's own code, and prints which needed no lowering."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.experimental.buffer_callback import buffer_callback
from jax.scipy import linalg

from sbto_dist.lanes import shortcuts
from sbto_dist.lanes.compiling import compiled

A = np.array([[4.0, 1.0, 0.0], [1.0, 3.0, 1.0], [0.0, 1.0, 2.0]])
ROW = jax.ShapeDtypeStruct((3,), np.float32)
VALUES = np.linalg.eigvalsh(A)


def tridiagonal(a):
    below, above = jnp.append(0, jnp.diag(a, -1)), jnp.append(jnp.diag(a, 1), 0)
    return jax.lax.linalg.tridiagonal_solve(below, jnp.diag(a), above, jnp.eye(3))


def double_in_place(_, out, row):
    np.asarray(out)[...] = 2 * np.asarray(row)


KINDS = {
    "solve": (lambda a: jnp.linalg.solve(a, jnp.eye(3)), np.linalg.inv(A)),
    "cholesky": (jnp.linalg.cholesky, np.linalg.cholesky(A)),
    "eigh": (jnp.linalg.eigvalsh, VALUES),
    "eig": (lambda a: jnp.linalg.eigvals(a).real.sort(), VALUES),
    "svd": (jnp.linalg.svdvals, VALUES[::-1]),
    "qr": (lambda a: jnp.abs(jnp.linalg.qr(a)[0]), np.abs(np.linalg.qr(A)[0])),
    "pivoted qr": (lambda a: linalg.qr(a, pivoting=True)[2], scipy.linalg.qr(A, pivoting=True)[2]),
    "schur": (lambda a: jnp.diag(linalg.schur(a)[0]).sort(), VALUES),
    "hessenberg": (linalg.hessenberg, scipy.linalg.hessenberg(A)),
    "to tridiagonal": (lambda a: jax.lax.linalg.tridiagonal(a)[1].sum(), A.trace()),
    "triangular": (lambda a: linalg.solve_triangular(a, jnp.eye(3)), np.linalg.inv(np.triu(A))),
    "tridiagonal": (tridiagonal, np.linalg.inv(A)),
    "fft": (jnp.fft.fft, np.fft.fft(A)),
    "random": (lambda a: jax.random.bits(jax.random.key(a[0, 2].astype(int))), 0x6B200159 ^ 0x99BA4EFE),
    "sort": (jnp.sort, np.sort(A)),
    "top k": (lambda a: jax.lax.top_k(a, 1)[0], A.max(axis=1, keepdims=True)),
    "pure callback": (lambda a: jax.pure_callback(lambda row: 2 * np.asarray(row), ROW, a[0]), 2 * A[0]),
    "io callback": (lambda a: jax.experimental.io_callback(np.negative, ROW, a[0]), -A[0]),
    "buffer callback": (lambda a: buffer_callback(double_in_place, ROW)(a[0]), 2 * A[0]),
    "debug callback": (lambda a: jax.debug.callback(lambda _: None, a) or a, A),
}
"""Each with its answer. That of "random" is Threefry's published one for a zero key and counter."""


def apply(kind, a):
    return KINDS[kind][0](a)


def check(kind):
    found = compiled(apply, (0,))(kind, A.astype(np.float32))
    np.testing.assert_allclose(found, KINDS[kind][1], atol=1e-5, err_msg=kind)


if __name__ == "__main__":
    # Only the package's own functions get shortcuts.
    apply.__module__, lowered = "sbto_dist.test", []
    with shortcuts.taken():
        # Those with a shortcut go first, since lowering one function could set a library up for the rest.
        for kind in KINDS:
            try:
                with mock.patch.object(jax.stages.Traced, "lower", side_effect=LookupError):
                    check(kind)
                print(kind)
            except LookupError:
                lowered.append(kind)
        for kind in lowered:
            check(kind)
