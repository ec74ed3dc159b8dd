import numpy as np
from scipy import special

from epiplume.model.normal import half_normal_quantile, ndtr, ndtri

SMALL = np.geomspace(1e-300, 0.5, 2000)
LEVELS = np.concatenate([SMALL, 1 - SMALL, np.linspace(0, 1, 2001), [-0.1, 1.1, np.nan]])


def test_the_quantiles_are_scipys():
    np.testing.assert_allclose(ndtri(LEVELS), special.ndtri(LEVELS), rtol=4e-15)
    u = LEVELS[LEVELS >= 0]
    np.testing.assert_allclose(half_normal_quantile(u), 2**0.5 * special.erfinv(u), rtol=4e-15)


def test_a_quantile_does_not_depend_on_its_neighbours():
    u = LEVELS[:6000:40].reshape(10, 15)
    assert ndtri(u).tolist() == [[float(ndtri(x)) for x in row] for row in u]


def test_the_cdf_is_scipys():
    x = np.append(np.linspace(-37, 9, 300), [np.inf, -np.inf, np.nan])
    np.testing.assert_allclose([ndtr(each) for each in x], special.ndtr(x), rtol=1e-12)
