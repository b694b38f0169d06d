"""What is said when a GPU cannot be used. The errors imitate those of CuPy 14."""

import json
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import aidcore
from aidcore.backend.gpu import find_gpu
from aidcore.data.design import Design
from tests.backend.places import plain, use_as_gpu
from tests.cli.running import aid, write_spec


class CUDARuntimeError(RuntimeError):
    __module__ = "cupy_backends.cuda.api.runtime"

    def __init__(self, status):
        super().__init__(f"status {status}")
        self.status = status


class OutOfMemoryError(MemoryError):
    __module__ = "cupy.cuda.memory"


def mock_cupy(error=None, driver=12040, free=2**33, limit=0):
    class Array(np.ndarray):
        device = SimpleNamespace(id=0, mem_info=(free, 2**34))

    def asarray(values):
        if error:
            raise error
        return values.view(Array)

    runtime = SimpleNamespace(
        getDeviceCount=lambda: 1,
        driverGetVersion=lambda: driver,
        getDeviceProperties=lambda _: {"name": b"Card"},
    )
    pool = SimpleNamespace(free_bytes=lambda: 0, used_bytes=lambda: 0, get_limit=lambda: limit)
    return SimpleNamespace(
        cuda=SimpleNamespace(runtime=runtime),
        asarray=asarray,
        asnumpy=np.asarray,
        sort=np.sort,
        get_default_memory_pool=lambda: pool,
    )


FAILURES = {
    "no CuPy": (None, "CuPy is not installed", '".[gpu]"'),
    "no driver": (mock_cupy(CUDARuntimeError(35), driver=0), "No NVIDIA driver", "Install one"),
    "old driver": (mock_cupy(CUDARuntimeError(35), driver=11020), "CUDA 11.2", "Update the driver"),
    "no card": (mock_cupy(CUDARuntimeError(100)), "sees no GPU", "CUDA_VISIBLE_DEVICES"),
    "no compiler": (mock_cupy(RuntimeError('Failure finding "libnvrtc.so.12"')), "libnvrtc", '".[gpu]"'),
    "no cuBLAS": (mock_cupy(ImportError("libcublas.so.12: cannot open")), "library is missing", '".[gpu]"'),
    "no memory": (mock_cupy(OutOfMemoryError()), "no memory free", "End other programs"),
    "little memory": (mock_cupy(free=5_000_000), "only 5 MB", "End other programs"),
    "unknown": (mock_cupy(CUDARuntimeError(999)), "status 999", "nvidia-smi"),
}


@pytest.mark.parametrize("failure", FAILURES)
def test_each_failure_has_its_cause_and_remedy(failure, monkeypatch, tmp_path):
    cupy, cause, remedy = FAILURES[failure]
    monkeypatch.setitem(sys.modules, "cupy", cupy)
    refused = aid("solve", write_spec(tmp_path, {"path": "unread.csv"}), "--device", "gpu")
    assert (refused.exit_code, refused.stdout) == (2, "")
    assert all(part in refused.stderr for part in (cause, remedy, "--device cpu"))
    listed = aid("devices")
    assert listed.exit_code == 0 and cause in listed.stdout and "auto chooses the CPU" in listed.stdout


def test_auto_says_what_it_chose(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    result = aidcore.fit("regression", *plain(50), run={"device": "auto"})
    assert (result.status, result.device) == ("optimal", "cpu")
    assert "auto chose the CPU. CuPy is not installed" in result.warnings[0]


def test_a_usable_gpu_is_listed_and_its_limit_is_kept(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", mock_cupy(limit=10**9))
    assert find_gpu().free == 10**9
    listing = json.loads(aid("devices", "--json").stdout)
    assert listing["gpu"] == {"usable": True, "detail": "gpu:0 (Card); 1.0 GB free"}
    assert listing["auto"] == "gpu"


@pytest.mark.parametrize(
    ("error", "message"),
    [(OutOfMemoryError(), "ran out of memory"), (CUDARuntimeError(719), "failed in mid-run")],
)
def test_a_failure_in_mid_run_is_not_blamed_on_a_plugin(monkeypatch, error, message):
    def fail(design, coefficients):
        raise error

    use_as_gpu(monkeypatch, "strict")
    monkeypatch.setattr(Design, "__matmul__", fail)
    with pytest.raises(aidcore.DeviceError, match=message):
        aidcore.fit("regression", *plain(50), run={"device": "gpu"})


def test_a_gpu_with_a_scheduler_is_refused():
    with pytest.raises(aidcore.SpecError, match="cannot be combined"):
        aidcore.fit("regression", *plain(50), run={"device": "gpu", "scheduler": "local"})
