"""Distribution functions, as a user would write them."""

from scipy import special


def gamma_scale(shape):
    return lambda x, scale: special.gammainc(shape, x / scale)


def gamma_rate(shape):
    return lambda x, rate: special.gammainc(shape, x * rate)


def normal(sd):
    return lambda x, mean: special.ndtr((x - mean) / sd)
