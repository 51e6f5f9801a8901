"""Compiling for an H100 with no device, and reading what XLA and NVIDIA's assembler make of the program."""

import collections
import importlib.metadata
import math
import re
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

# Told no versions, XLA assumes an old CUDA, whose graphs cannot hold a conditional.
_H100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
dnn_version_info { major: 9 minor: 10 }
gpu_device_info {
  name: "NVIDIA H100 80GB HBM3"
  cuda_compute_capability { major: 9 feature_extension: ACCELERATED_FEATURES }
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448  shared_memory_per_core: 233472
  l2_cache_size: 52428800  device_memory_size: 84942979072  memory_bandwidth: 3352320000000
  driver_version: "13.0.0"  runtime_version: "13.0.0"  compile_time_toolkit_version: "13.0.0"
  cub_version: "3.1.2"
}
"""
_NO_KERNEL = {"bitcast", "constant", "get-tuple-element", "opt-barrier", "parameter", "tuple"}


class Counts(NamedTuple):
    """Of a whole run that always takes the costlier branch. A loop of unknown length counts once."""

    launches: float = 0
    bytes: float = 0
    """Every kernel's operands and results. That ignores the cache, and overstates a slice or a gather."""
    waits: float = 0
    """Loops and branches at which the host must read a flag from the device."""
    instructions: float = 0
    """Each kernel's length times its threads. A loop inside a kernel counts once."""

    def plus(self, other: "Counts", times: int = 1) -> "Counts":
        return Counts(*(own + times * added for own, added in zip(self, other, strict=True)))


class Kernel(NamedTuple):
    registers: int
    spilled_bytes: int
    instructions: int


class Compiled(NamedTuple):
    counts: Counts
    kernels: dict[str, Kernel]
    temporary_bytes: int
    seconds: float


class _Operation(NamedTuple):
    kind: str
    bytes: int
    operands: set[str]
    attributes: str


class _Thunk(NamedTuple):
    """One thing that XLA's runtime does for an operation."""

    is_in_graph: bool
    kernel: str | None
    threads: int


def compile_for_h100(function: Callable[..., Any], arguments: Any, folder: Path) -> Compiled:
    """XLA's dumps are left in the folder."""
    (device,) = topologies.get_topology_desc("h100", "cuda", target_config=_H100, topology="1x1x1").devices
    sharding = jax.sharding.SingleDeviceSharding(device)
    shapes = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding), arguments
    )
    # XLA would ask a real device how much memory CUB's radix sort needs.
    options = {
        "xla_gpu_enable_cub_radix_sort": False,
        "xla_dump_to": str(folder),
        "xla_dump_emitter_re": "ptx",
    }
    began = time.perf_counter()
    compiled = jax.jit(function).lower(*shapes).compile(options)
    seconds = time.perf_counter() - began
    kernels = _assemble(folder)
    counts = _count(_computations(compiled.as_text()), "ENTRY", _thunks(folder), kernels)
    return Compiled(counts, kernels, compiled.memory_analysis().temp_size_in_bytes, seconds)


def _tool(package: str, name: str, *arguments: Any) -> str:
    (program,) = (file.locate() for file in importlib.metadata.files(package) or () if file.name == name)
    done = subprocess.run([program, *arguments], check=True, capture_output=True, text=True)
    return done.stdout + done.stderr


def _assemble(folder: Path) -> dict[str, Kernel]:
    """As one module, since each start of a tool takes longer than a kernel does."""
    texts = (path.read_text() for path in folder.glob("*.ptx"))
    modules = [re.split(r"(?<=\.address_size 64)", text) for text in texts if ".entry" in text]
    # Each module numbers its shared arrays from zero.
    bodies = (
        re.sub(r"\b(shared_\w+|global_smem)\b", rf"\1_{n}", module[1]) for n, module in enumerate(modules)
    )
    ptx, binary = folder / "all.ptx", folder / "all.cubin"
    ptx.write_text(max(module[0] for module in modules) + "".join(bodies))
    log = _tool("nvidia-cuda-nvcc", "ptxas", "-arch=sm_90a", "--verbose", "-o", binary, ptx)
    sections = _tool("nvidia-cuda-nvdisasm", "nvdisasm", "--print-code", binary).split(".section\t.text.")[1:]
    lengths = {
        text.split(",")[0]: len(re.findall(r"/\*[0-9a-f]{4,}\*/ +(?!NOP)\S", text)) for text in sections
    }
    usage = re.findall(r"entry function '(\S+)'.*?(\d+) bytes spill stores.*?Used (\d+) registers", log, re.S)
    return {name: Kernel(int(registers), int(spilled), lengths[name]) for name, spilled, registers in usage}


def _computations(hlo: str) -> dict[str, dict[str, _Operation]]:
    computations = {}
    for is_entry, name, body in re.findall(r"^(ENTRY )?%(\S+) \([^\n]*\{\n(.*?)^\}", hlo, re.M | re.S):
        lines = re.findall(r"%(\S+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(,.*)?$", body, re.M)
        computations["ENTRY" if is_entry else name] = {
            own: _Operation(kind, _bytes(shape), set(_names(operands)), attributes)
            for own, shape, kind, operands, attributes in lines
        }
    return computations


def _names(text: str) -> list[str]:
    return re.findall(r"%([\w.-]+)", text)


def _bytes(shape: str) -> int:
    arrays = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", shape)
    return sum(int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", sizes))) for bits, sizes in arrays)


def _thunks(folder: Path) -> dict[str, list[_Thunk]]:
    """By the name of their operation."""
    metadata, sequence = (
        next(folder.glob(f"*.thunk_{name}.txt")).read_text()
        for name in ("metadata", "sequence_after_thunk_passes")
    )
    owners = {int(id_): name for name, id_ in re.findall(r'annotation: "(\S+)"\s+thunk_id: (\d+)', metadata)}
    thunks = collections.defaultdict(list)
    graph_depth = math.inf
    for indent, number, kind, details in re.findall(r"^( *)(\d+): (\w+) +\[.*?\] *(.*)", sequence, re.M):
        if len(indent) <= graph_depth:
            graph_depth = len(indent) if kind == "kCommandBuffer" else math.inf
        if kind == "kCommandBuffer":
            continue
        launch = re.match(
            r"(?:kernel=)?(\w+).*?(?:grid|blocks): .([\d, ]+).*?threads\S*: .([\d, ]+)", details
        )
        threads = math.prod(map(int, f"{launch[2]},{launch[3]}".split(","))) if launch else 0
        thunks[owners.get(int(number), "")].append(
            _Thunk(graph_depth < math.inf, launch and launch[1], threads)
        )
    return thunks


def _count(
    computations: dict[str, dict[str, _Operation]],
    name: str,
    thunks: dict[str, list[_Thunk]],
    kernels: dict[str, Kernel],
) -> Counts:
    operations = computations[name]
    total = Counts()
    for own, (kind, size, operands, attributes) in operations.items():
        waiting = Counts(waits=not any(thunk.is_in_graph for thunk in thunks[own]))
        if kind == "while":
            body = _count(computations, _names(attributes.split("body=")[1])[0], thunks, kernels)
            trips = re.search(r'"known_trip_count":\{"n":"(\d+)', attributes)
            total = total.plus(body, int(trips[1])) if trips else total.plus(body).plus(waiting)
        elif kind in ("conditional", "call"):
            called = (each for each in _names(attributes) if each in computations)
            sides = (_count(computations, each, thunks, kernels) for each in called)
            total = total.plus(max(sides, key=lambda side: side.bytes)).plus(waiting, kind == "conditional")
        elif kind not in _NO_KERNEL and not kind.endswith("-done"):
            # A sort is one operation, each of whose many kernels makes a pass.
            launched = [thunk for thunk in thunks[own] if thunk.kernel]
            moved = size + sum(operations[operand].bytes for operand in operands)
            total = total.plus(Counts(launches=1, bytes=moved), max(len(launched), 1))
            work = sum(thunk.threads * kernels[thunk.kernel].instructions for thunk in launched)
            total = total.plus(Counts(instructions=work))
    return total
