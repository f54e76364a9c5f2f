from functools import partial

import pytest

from treekkt.factor.analysis import BACKENDS
from treekkt.factor.supernodal.backend import SupernodalSymbolic


@pytest.fixture
def without_short_columns(monkeypatch):
    """They take nearly all of a small matrix. Without them, its twins go into batches and the rest into panels."""
    monkeypatch.setitem(BACKENDS, "supernodal", partial(SupernodalSymbolic, short=False))


@pytest.fixture(params=["as planned", "batches and panels"])
def any_kernels(request):
    if request.param != "as planned":
        request.getfixturevalue("without_short_columns")
