"""FCIDUMP files of known integrals, as different programs would list them."""

import numpy as np


def equivalents(index, fold):
    i, j, k, l = index
    copies = {(i, j, k, l), (k, l, i, j), (j, i, l, k), (l, k, j, i)}
    return sorted(copies | {(q, p, r, s) for p, q, r, s in copies if fold == 8})


def lines_of(h, v, electrons, fold, pick=max, keys="", spell=None):
    """`pick` chooses which of the equivalent indices to list. A fold of 1 lists all."""
    is_real = np.abs(np.imag(v)).max() < 1e-12 and np.abs(np.imag(h)).max() < 1e-12
    spell = spell or (
        lambda x: f"{x.real:.16e}" if is_real else f"({x.real:.16e},{x.imag:.16e})"
    )
    listed = [tuple(index) for index in np.argwhere(np.abs(v) > 1e-12).tolist()]
    if fold > 1:
        sets = {tuple(equivalents(index, fold)) for index in listed}
        listed = [pick(copies) for copies in sorted(sets)]
    rows = [(v[index], *np.add(index, 1)) for index in listed]
    rows += [(h[i, j], i + 1, j + 1, 0, 0) for i, j in np.transpose(np.tril_indices(len(h)))]
    rows.append((0.25, 0, 0, 0, 0))
    header = [f"&FCI NORB={len(h)},NELEC={electrons},MS2=0,{keys}", "&END"]
    return header + [" ".join([spell(x), *map(str, index)]) for x, *index in rows]


def rotated(h, v, u):
    return u.conj().T @ h @ u, np.einsum(
        "ijkl,ia,jb,kc,ld->abcd", v, u.conj(), u, u.conj(), u, optimize=True
    )


def ring(sites, u=3.0, neighbour=0.0, flux=0.0):
    """The extended Hubbard model, on its sites."""
    step = np.roll(np.eye(sites), 1, axis=0)
    hop = step * (np.exp(1j * flux) if flux else 1)
    density = u * np.eye(sites) + neighbour * (step + step.T)
    return -hop - hop.conj().T, np.einsum("ik,ij,kl->ijkl", density, *[np.eye(sites)] * 2)


def plane_waves(sites):
    return np.fft.fft(np.eye(sites), norm="ortho")


def kanamori(orbitals, u, u_prime, j):
    one = np.eye(orbitals)
    v = u_prime * np.einsum("ij,kl->ijkl", one, one)
    v += j * (np.einsum("ik,jl->ijkl", one, one) + np.einsum("il,jk->ijkl", one, one))
    v[(np.arange(orbitals),) * 4] = u
    return 0 * one, v
