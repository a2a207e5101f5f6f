import http.client
import os
import sys
import uuid
from contextlib import chdir
from importlib.metadata import version
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

DATA = Path(os.environ.get("MSLIB_DATA") or Path(__file__).resolve().parents[1] / "../shared/data").resolve()
_DUMMY_AWS = {
    "AWS_ACCESS_KEY_ID": "testing",
    "AWS_SECRET_ACCESS_KEY": "testing",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    "AWS_EC2_METADATA_DISABLED": "true",
}

# Tests stay on this machine, whatever the environment says.
os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "AWS_EC2_METADATA_DISABLED": "true"}
os.environ.pop("SPARK_REMOTE", None)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A module's tests stay in one process, for its fixtures. So do all that share the session."""
    for item in items:
        if needs_spark := "spark" in item.fixturenames:
            item.add_marker(pytest.mark.spark)
        item.add_marker(
            pytest.mark.xdist_group("spark" if needs_spark else f"{item.path.parent.name}.{item.path.stem}")
        )


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except ModuleNotFoundError as error:
        if error.name == "pyopenms" and version("numpy").startswith("1.23."):
            pytest.skip("the oracle, pyopenms, cannot be installed beside the oldest numpy")
        raise


@pytest.fixture(scope="session")
def real_data():
    """real_data("lcms/bsa") is that path under MSLIB_DATA. Where it is absent the test skips; in CI it fails."""

    def locate(relative):
        path = DATA / relative
        if not path.exists():
            give_up = pytest.fail if os.environ.get("CI") else pytest.skip
            give_up(f"{path} is absent; see MSLIB_DATA in docs/data.md")
        return path

    return locate


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    """The one session that all tests share. Its catalog keeps its files in the folder in which it starts."""
    from mslib.spark.session import start_session

    with chdir(tmp_path_factory.mktemp("session")):
        session = start_session("local[2]")
    yield session
    session.stop()


@pytest.fixture(scope="session")
def no_jvm():
    """Stands in for a session: it runs every stage's functions in this process."""
    from mslib.spark.in_process import InProcessEngine

    return InProcessEngine()


@pytest.fixture
def leave_nothing_to_the_driver(monkeypatch):
    """With a real session, even the smallest stage then runs on the executors."""
    from mslib.pipelines.placement import DRIVER_LIMITS

    for work in DRIVER_LIMITS:
        monkeypatch.setitem(DRIVER_LIMITS, work, 0)


@pytest.fixture(scope="session")
def s3_server(tmp_path_factory):
    """The address of a mock of S3 on loopback."""
    from tests.platform import machine

    port, log = machine.free_port(), tmp_path_factory.mktemp("s3") / "log"
    with machine.started(sys.executable, "-m", "moto.server", "-H", machine.LOOPBACK, "-p", port, log=log) as server:
        machine.wait_for(lambda: machine.listens(port), server)
        yield f"http://{machine.LOOPBACK}:{port}"


@pytest.fixture
def bucket(s3_server, monkeypatch):
    """The URI of a new bucket on the mock, for this process and those that it starts."""
    for name in [name for name in os.environ if name.startswith("AWS_") or name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    for name, value in _DUMMY_AWS.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("AWS_ENDPOINT_URL", s3_server)
    name = f"test-{uuid.uuid4().hex}"
    connection = http.client.HTTPConnection(s3_server.removeprefix("http://"), timeout=120)
    connection.request("PUT", f"/{name}")
    assert connection.getresponse().status == 200
    return f"s3://{name}"


@pytest.fixture
def model_store(monkeypatch):
    """model_store("gcs") puts a model of that store at model://bucket, for this process, and returns it."""
    import pyarrow.fs as pafs

    from tests.io.files.model_stores import MODELS

    def install(kind):
        store = pafs.PyFileSystem(handler := MODELS[kind]())
        monkeypatch.setattr("mslib.io.files.stores.store_of", lambda _, bucket: (store, bucket))
        return handler

    return install


@pytest.fixture(params=["disk", "s3"])
def anywhere(request, tmp_path):
    """An empty folder on each kind of store that other processes can reach too."""
    return str(tmp_path) if request.param == "disk" else f"{request.getfixturevalue('bucket')}/folder"


@pytest.fixture(params=["disk", "s3", "hierarchical", "flat azure", "gcs"])
def any_store(request, tmp_path, model_store):
    """An empty folder on each kind of store, and on each model of one."""
    if request.param in ("disk", "s3"):
        return str(tmp_path) if request.param == "disk" else f"{request.getfixturevalue('bucket')}/folder"
    model_store(request.param)
    return "model://bucket/folder"


@pytest.fixture
def no_pauses(monkeypatch):
    monkeypatch.setattr("mslib._faults.PAUSES", (0, 0, 0, 0))
