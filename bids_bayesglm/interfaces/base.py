"""What every interface does: load its inputs, call one stage, and save the result."""

import contextlib
import functools
import inspect
import logging
import pkgutil
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, ClassVar

import joblib
from nipype.interfaces.base import DynamicTraitedSpec, File, SimpleInterface, TraitedSpec, traits
from threadpoolctl import ThreadpoolController

from bids_bayesglm import logs
from bids_bayesglm.errors import BayesGLMError
from bids_bayesglm.files import results
from bids_bayesglm.files.access import write_json
from bids_bayesglm.graph import SECONDS, STAGES, Stored
from bids_bayesglm.interfaces.traits import FileListPort, Port, numbered_input, ports_of, result_description
from bids_bayesglm.linalg.allocator import reusing_memory
from bids_bayesglm.linalg.threads import occupying

logger = logging.getLogger(__name__)

# In a node's folder: why it failed, and the result of a function that is no declared stage.
FAILURE = "failure.json"
RESULT = "value.bin"
OUT_OF_MEMORY = (
    "a worker ran out of memory or was killed. Lower --mem-mb or --nprocs, so that fewer steps run at once. If this "
    "step ran alone, give the job or container more memory. A rerun resumes."
)


@functools.lru_cache(maxsize=1)
def _thread_pools(n_modules: int) -> ThreadpoolController:
    """Find the loaded libraries' thread pools. The search is slow, and only an import can add to them."""
    return ThreadpoolController()


@contextlib.contextmanager
def _recorded(folder: Path, label: str, step: str, threads: int) -> Iterator[None]:
    """Run a node's work within its limit of threads, and record its time and warnings, or else its failure."""
    start = time.perf_counter()
    pools = _thread_pools(len(sys.modules))
    try:
        with logs.labelled(label), pools.limit(limits=threads), occupying(threads), reusing_memory():
            with logs.collected() as warnings:
                yield
            seconds = time.perf_counter() - start
            write_json(folder / SECONDS, {"seconds": round(seconds, 3), "warnings": warnings})
            logger.info("%s done in %.1f s", step, seconds)
    except Exception as error:
        message = str(error)
        if isinstance(error, MemoryError):
            message = OUT_OF_MEMORY
        elif not isinstance(error, BayesGLMError):
            message = f"unexpected {type(error).__name__}: {error}. Please report it, with the log."
        status = getattr(error, "exit_status", 1)
        write_json(folder / FAILURE, {"status": status, "message": message, "traceback": traceback.format_exc()})
        raise


class _StageInputs(DynamicTraitedSpec):
    num_threads = traits.Int(1, usedefault=True, nohash=True, desc="The most BLAS threads.")
    log_label = traits.Str(nohash=True, desc="What the log's lines start with.")
    log_step = traits.Str(nohash=True, desc="What the log calls this step.")


class StageInterface(SimpleInterface):
    """The interface of one stage. A subclass names its ``function``, from which its inputs and outputs are made.

    The result is a NumPy archive; docs/nipype.md lists its arrays.

    Parameters
    ----------
    counts : mapping, optional
        For a parameter that takes several results, how many numbered inputs to add: ``{"subjects": 2}`` gives
        ``subjects_file1`` and ``subjects_file2``, to which other nodes can be connected.
    **inputs
        The values of inputs.
    """

    function: ClassVar[Callable[..., Any]]
    ports: ClassVar[dict[str, Port]]
    # Traits besides those of the function's parameters and result.
    extra_inputs: ClassVar[Mapping[str, Any]] = {}
    extra_outputs: ClassVar[Mapping[str, Any]] = {}

    def __init_subclass__(cls) -> None:
        cls.ports = ports_of(cls.function)
        inputs = {name: trait for port in cls.ports.values() for name, trait in port.traits.items()}
        outputs = {cls.output_name(): File(exists=True, desc=result_description(cls.function))}
        cls.input_spec = cls._spec("input_spec", _StageInputs, inputs | dict(cls.extra_inputs))
        cls.output_spec = cls._spec("output_spec", TraitedSpec, outputs | dict(cls.extra_outputs))
        cls.__doc__ = cls.__doc__ or (inspect.getdoc(cls.function) or "").partition("\n")[0]

    @classmethod
    def _spec(cls, attribute: str, base: Any, spec_traits: dict[str, Any]) -> Any:
        """Make a class of traits, which pickle finds as this attribute of the interface."""
        location = {"__module__": cls.__module__, "__qualname__": f"{cls.__qualname__}.{attribute}"}
        return type(base)(f"{cls.__name__}_{attribute}", (base,), spec_traits | location)

    @classmethod
    def output_name(cls) -> str:
        """Return the name of the output that holds the stage's result."""
        return f"{STAGES[cls.function].output}_file"

    def __init__(self, counts: Mapping[str, int] | None = None, **inputs: Any) -> None:
        super().__init__(**inputs)
        self._listed = list(counts or {})
        for parameter, count in (counts or {}).items():
            add_file_inputs(self.inputs, [numbered_input(parameter, number + 1) for number in range(count)])

    def _run_interface(self, runtime: Any) -> Any:
        folder = Path(runtime.cwd)
        name = type(self).__name__
        label = self.inputs.log_label or name
        with _recorded(folder, label, self.inputs.log_step or name, self.inputs.num_threads):
            self._run_stage(folder)
        return runtime

    def _run_stage(self, folder: Path) -> None:
        self._save(STAGES[type(self).function].output, type(self).function(**self._arguments()), folder)

    def _arguments(self) -> dict[str, Any]:
        """Load the function's arguments. Lists that it does not name go to its ``**`` parameter."""
        unnamed = {name: FileListPort(name, {}) for name in self._listed if name not in self.ports}
        return {name: port.argument(self.inputs) for name, port in (self.ports | unnamed).items()}

    def _save(self, name: str, value: Any, folder: Path) -> None:
        path = folder / f"{name}.npz"
        results.dump(value, path)
        self._results[f"{name}_file"] = str(path)


def add_file_inputs(inputs: Any, names: list[str]) -> None:
    """Add inputs to a dynamic specification."""
    for name in names:
        inputs.add_trait(name, File(desc="One of several results."))
        getattr(inputs, name)  # nipype sees a dynamic trait only once it has been read.


class _CallInputs(DynamicTraitedSpec):
    call_file = File(exists=True, mandatory=True, desc="The function and its arguments.")
    threads = traits.Int(1, usedefault=True, nohash=True, desc="The most BLAS threads.")


class _CallOutputs(TraitedSpec):
    result_file = File(exists=True, desc="The function's value.")


class RunJob(SimpleInterface):
    """Run a job whose function is no declared stage, such as one of your own.

    It loads the inputs ``upstream0``, ``upstream1`` and so on, calls the function, and saves its value.
    """

    input_spec = _CallInputs
    output_spec = _CallOutputs

    def __init__(self, n_upstream: int, **inputs: Any) -> None:
        super().__init__(**inputs)
        add_file_inputs(self.inputs, [f"upstream{index}" for index in range(n_upstream)])
        self._n_upstream = n_upstream

    def _run_interface(self, runtime: Any) -> Any:
        folder = Path(runtime.cwd)
        call = joblib.load(self.inputs.call_file)
        upstream = (Stored(Path(getattr(self.inputs, f"upstream{index}"))) for index in range(self._n_upstream))
        with _recorded(folder, call["label"], call["stage"], self.inputs.threads):
            arguments = call["arguments"]
            for name, count in call["needs"].items():
                arguments[name] = next(upstream).load() if count is None else [next(upstream) for _ in range(count)]
            results.dump(pkgutil.resolve_name(call["function"])(**arguments), folder / RESULT)
        self._results["result_file"] = str(folder / RESULT)
        return runtime
