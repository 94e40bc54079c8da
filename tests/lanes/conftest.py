import pytest

from sbto_dist.lanes import loop


@pytest.fixture(autouse=True)
def never_through_xla(monkeypatch):
    """A step that falls back to XLA would agree with JAX whatever the compiler does."""
    monkeypatch.setattr(loop, "xla_scan", lambda *_, **__: pytest.fail("the step did not run on a kernel"))
