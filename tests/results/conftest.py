import pytest

from results.common import COARSE_DPI


@pytest.fixture
def coarse_rendering(monkeypatch):
    """Render fields at a low resolution, also where a test cannot ask for that, as in a report."""
    monkeypatch.setattr("dcp.results.pictures.fields.scenes.DPI", COARSE_DPI)
