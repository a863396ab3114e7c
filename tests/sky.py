"""Footprint files, and slow oracles for statistics under a footprint."""

import ducc0
import numpy as np
from astropy import coordinates
from astropy.io import fits
from numpy.polynomial import legendre

import dasksph
from tests.oracles import angles, uniform


def grid(nside, scheme="RING"):
    return ducc0.healpix.Healpix_Base(nside, scheme)


def pixel_centres(nside, scheme="RING"):
    return grid(nside, scheme).pix2vec(np.arange(12 * nside**2))


def write_table(path, columns, **header):
    """Write a FITS table from {name: (format, values)}, and return its path."""
    unit = fits.BinTableHDU.from_columns(
        [fits.Column(name, form, array=values) for name, (form, values) in columns.items()]
    )
    unit.header.update({key: value for key, value in header.items() if value is not None})
    unit.writeto(path, overwrite=True)
    return path


def write_map(path, values, ordering="RING", frame="C"):
    nside = round((len(values) / 12) ** 0.5)
    columns = {"T": ("D", values)}
    return write_table(path, columns, ORDERING=ordering, COORDSYS=frame, NSIDE=nside)


def in_frame(x, source, target):
    """Convert vectors by astropy, point by point."""
    names = {"ecliptic": "barycentricmeanecliptic"}
    points = coordinates.SkyCoord(
        coordinates.CartesianRepresentation(x.T), frame=names.get(source, source)
    )
    return points.transform_to(names.get(target, target)).cartesian.xyz.value.T


def draw(density, n, seed=0):
    """Return n points by rejection, from a density that is at most 1."""
    x = uniform(12 * n, 2, seed)
    kept = x[np.random.default_rng([seed, 1]).random(len(x)) < density(x)]
    assert len(kept) >= n
    return kept[:n]


def table(x, **columns):
    """Return the arguments that test these vectors as a table with more columns."""
    names = [f"x{i}" for i in range(x.shape[1])]
    return {"sample": dict(zip(names, x.T, strict=True)) | columns, "vectors": names}


def two_sample(x, y, test, weights=None, masses=None):
    """Return ∬ ψ d(P − R) d(P − R) for weighted points x and y."""
    p = np.ones(len(x)) if weights is None else weights
    r = np.ones(len(y)) if masses is None else masses
    both, signed = np.vstack([x, y]), np.append(p / p.sum(), -r / r.sum())
    return signed @ dasksph.kernel(test, 2)(angles(both, both)) @ signed


def zonal_statistic(x, test, pieces, density=np.ones_like, weights=None, lmax=400):
    """Return T against a density of z alone on some intervals, by its Legendre series."""
    nodes, rule = legendre.leggauss(600)
    z = np.concatenate([(a + b + (b - a) * nodes) / 2 for a, b in pieces])
    masses = np.concatenate([(b - a) * rule for a, b in pieces]) * density(z)
    moments = masses / masses.sum() @ legendre.legvander(z, lmax)
    b = np.append(0, dasksph.sobolev_weights(test, 2, lmax) * (2 * np.arange(1, lmax + 1) + 1))
    w = np.ones(len(x)) if weights is None else weights
    own = w @ dasksph.kernel(test, 2)(angles(x, x)) @ w
    cross = w @ legendre.legval(x[:, 2], b * moments)
    return (own - 2 * w.sum() * cross + w.sum() ** 2 * (b @ moments**2)) / (w @ w)
