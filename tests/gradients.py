"""Compare derivatives in a way that a derivative of zero cannot pass."""

import numpy as np


def assert_gradient(found, expected, rtol, atol=0.0, name=""):
    """Do as `assert_allclose`, but refuse tolerances within which zero would do as well."""
    found, expected = np.asarray(found), np.asarray(expected)
    assert np.isfinite(expected).all(), name
    assert not np.allclose(0, expected, rtol, atol), f"zero would pass for {expected} {name}"
    np.testing.assert_allclose(found, expected, rtol, atol, err_msg=name)


def central_difference(function, values, path, step):
    """Return the slope by one of some named values, over a relative step to each side."""
    high, low = (function(values | {path: values[path] * (1 + side)}) for side in (step, -step))
    return (high - low) / (2 * step * values[path])


def assert_matches_differences(gradient, function, values, step, rtol):
    """Check the slope of a scalar function by each named value, over a relative step each way."""
    assert gradient.keys() == values.keys()
    for path, slope in gradient.items():
        assert_gradient(slope, central_difference(function, values, path, step), rtol, name=path)
