"""Every name and call of a released version keeps working."""

import pytest

from sktucker import TuckerHOQRI, ops
from tests.helpers import ROOT
from tests.public_api import broken_calls, broken_promises, describe, parse_signature

RELEASES = ["0.1.0", "0.2.0"]
# The data now decides these. Any value that is given means what it did.
NEW_IN_0_3 = {
    f"class sktucker.{name}: rank has another default"
    for name in ("TuckerImputer", "TuckerRegressor")
}
NEW_DEFAULTS = {
    f"class sktucker.TuckerRecommender: {name} has another default"
    for name in ("rank", "shrinkage")
}


# None means what True did, in every model that those releases could fit.
SAME_MEANING = {"method sktucker.TuckerRecommender.recommend: exclude_seen has another default"}


def faults(version):
    lines = (ROOT / "tests" / "stored" / f"api-{version}.txt").read_text("utf-8").splitlines()
    found = {f"{line.split('(')[0]}: {fault}" for line in lines for fault in broken_promises(line)}
    return found - SAME_MEANING - NEW_IN_0_3 - (NEW_DEFAULTS if version == "0.1.0" else set())


@pytest.mark.parametrize("version", RELEASES)
def test_released_names_and_signatures_are_kept(version):
    assert faults(version) == set()


def test_the_present_interface_can_be_pinned():
    lines = list(describe())
    assert "method sktucker.TuckerHOQRI.fit(X, y=None)" in lines
    assert [line for line in lines if broken_promises(line)] == []


def test_changes_to_the_package_are_noticed(monkeypatch):
    monkeypatch.delattr(ops, "ttmc")
    monkeypatch.setattr(ops, "__all__", [name for name in ops.__all__ if name != "core"])
    monkeypatch.setattr(TuckerHOQRI, "fit", lambda self, tensor, y=None: self)
    monkeypatch.setattr(TuckerHOQRI, "score", property())
    monkeypatch.setitem(TuckerHOQRI.__init__.__kwdefaults__, "n_init", 2)
    assert faults("0.1.0") == {
        "exported sktucker.ops.ttmc: is gone",
        "function sktucker.ops.ttmc: is gone",
        "exported sktucker.ops.core: is not in __all__",
        "method sktucker.TuckerHOQRI.fit: X is gone",
        "method sktucker.TuckerHOQRI.fit: tensor is new and required",
        "method sktucker.TuckerHOQRI.score: is now a property",
        "class sktucker.TuckerHOQRI: n_init has another default",
    }


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        ("(a, b=1, *, c=2, **rest)", []),
        ("(a, b=1, d=3, *, e=4, c=2, **rest)", []),
        ("(a=0, b=1, c=2, **rest)", []),
        ("(a, d=3, b=1, *, c=2, **rest)", ["b has moved"]),
        ("(a, *, b=1, c=2, **rest)", ["b is now keyword-only"]),
        ("(a, /, b=1, *, c=2, **rest)", ["a is now positional-only"]),
        ("(a, b=True, *, c=2, **rest)", ["b has another default"]),
        ("(a, b=1, *, c, **rest)", ["c has another default"]),
        ("(a, b=1, *, c=2, d, **rest)", ["d is new and required"]),
        ("(a, b=1, *, c=2)", ["rest is gone"]),
    ],
    ids=str,
)
def test_only_changes_that_keep_old_calls_pass(new, expected):
    old = parse_signature("(a, b=1, *, c=2, **rest)")
    assert list(broken_calls(old, parse_signature(new))) == expected
