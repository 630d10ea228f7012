import inspect

import pytest


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the tests that launch ranks, so that they can be run again under another MPI."""
    for item in items:
        if hasattr(item, "function") and "ranks" in inspect.getsource(item.function):
            item.add_marker("launches_ranks")
            item.add_marker(pytest.mark.xdist_group("ranks"))
