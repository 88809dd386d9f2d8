import pytest

import jaxcredal as jc


@pytest.fixture
def write(tmp_path):
    """Puts text or bytes in a file whose name says nothing of its format."""

    def written(content, name="network.txt"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return written


@pytest.fixture
def read(write):
    return lambda content, **options: jc.load(write(content), **options)
