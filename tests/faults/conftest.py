import pytest

from tests.long_job import long_job  # noqa: F401
from tests.processes import Processes
from tests.s3 import s3_bucket, s3_server  # noqa: F401


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as processes:
        yield processes
