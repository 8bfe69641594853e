"""Shorthand for the data reader's tests."""

from fedab_common.spec import Spec


def spec(arms=("a", "b"), columns=("x",), metrics=None, **keys):
    metrics = metrics or [{"name": name, "bounds": [-1e9, 1e9]} for name in columns]
    privacy = {"epsilon": 1, "delta": 1e-6}
    return Spec.parse({"name": "t", "arms": arms, "privacy": privacy, "metrics": metrics} | keys)


def plain(rows):
    """Rows as lists, with None for a missing value."""
    values = {k: [None if x != x else x for x in v.tolist()] for k, v in rows.values.items()}
    return rows.arms.tolist(), values


def by(how, **keys):
    return spec(metrics=[{"name": "x", "bounds": [-1e9, 1e9], "combine": how}], **keys)


def said(result, *parts):
    """Whether one warning has all of these."""
    return any(all(part in warning for part in parts) for warning in result.warnings)
