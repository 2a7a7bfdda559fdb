"""The normal distribution's quantiles, with the same bits on x86 and on ARM.

SciPy's `ndtri` is compiled with fused multiply-adds for ARM and without them for x86. This is the
same approximation, with the coefficients of Stephen Moshier's Cephes library. NumPy rounds after
each operation, so on both it gives what `ndtri` gives on x86.
"""

import numpy as np
from scipy.special import xlogy

_EXP_MINUS_2 = 0.1353352832366127
_ROOT_OF_2_PI = 2.5066282746310007
# Each is a numerator and a denominator, from the highest power down.
_CENTRE = (
    (-59.96335010141079, 98.00107541859997, -56.67628574690703, 13.931260938727968,
     -1.2391658386738125),
    (1.0, 1.9544885833814176, 4.676279128988815, 86.36024213908905, -225.46268785411937,
     200.26021238006066, -82.03722561683334, 15.90562251262117, -1.1833162112133),
)  # fmt: skip
_TAIL = (
    (4.0554489230596245, 31.525109459989388, 57.16281922464213, 44.08050738932008,
     14.684956192885803, 2.1866330685079025, -0.1402560791713545, -0.03504246268278482,
     -0.0008574567851546854),
    (1.0, 15.779988325646675, 45.39076351288792, 41.3172038254672, 15.04253856929075,
     2.504649462083094, -0.14218292285478779, -0.03808064076915783, -0.0009332594808954574),
)  # fmt: skip
_FAR_TAIL = (
    (3.2377489177694603, 6.915228890689842, 3.9388102529247444, 1.3330346081580755,
     0.20148538954917908, 0.012371663481782003, 0.00030158155350823543, 2.6580697468673755e-06,
     6.239745391849833e-09),
    (1.0, 6.02427039364742, 3.6798356385616087, 1.3770209948908132, 0.21623699359449663,
     0.013420400608854318, 0.00032801446468212774, 2.8924786474538068e-06, 6.790194080099813e-09),
)  # fmt: skip


def normal_quantiles(p: np.ndarray) -> np.ndarray:
    """For probabilities strictly between 0 and 1."""
    upper = p > 1 - _EXP_MINUS_2
    p = np.where(upper, 1 - p, p)
    offset = p - 0.5
    quantiles = np.asarray((offset + offset * _ratio(offset * offset, _CENTRE)) * _ROOT_OF_2_PI)

    in_tail = p <= _EXP_MINUS_2
    root = np.sqrt(-2 * _log(p[in_tail]))
    correction = np.where(root < 8, _ratio(1 / root, _TAIL), _ratio(1 / root, _FAR_TAIL))
    quantiles[in_tail] = (root - _log(root) / root - correction) * np.where(upper[in_tail], 1, -1)
    return quantiles


def _ratio(x: np.ndarray, polynomials: tuple[tuple[float, ...], tuple[float, ...]]) -> np.ndarray:
    return x * np.polyval(polynomials[0], x) / np.polyval(polynomials[1], x)


def _log(x: np.ndarray) -> np.ndarray:
    """The C library's. NumPy has one of its own for AVX-512, whose last bit can differ."""
    return xlogy(1, x)
